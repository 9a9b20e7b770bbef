"""What is particular to remote hosts. The rest is in test_conformance.py."""

import os
import subprocess
from dataclasses import replace

import pytest

from raftlab_records.formats.rows import Fault, Link, Repair, Write
from raftlab_records.formats.run import Run
from raftlab_testbed.experiment.configuration import shape_of
from tests.ssh_lab import SHIFT_S, SHIFTED, UID
from tests.support import raftlab, wait_until
from tests.testbed.experiments import (
    await_writes,
    live_cluster,
    measure,
    reaches,
    round_trips,
    running,
    write_experiment,
)

pytestmark = pytest.mark.slow

SSH = {"backend": "ssh"}


def run_folders(ssh_lab):
    return [path for name in ssh_lab.names for path in ssh_lab.home(name).glob("raftlab-*-node*")]


def test_real_links_shifted_clocks_odd_paths_and_nothing_left(tmp_path, ssh_lab):
    odd = "a b;$(touch hacked)'\""
    for name in ssh_lab.names:
        (ssh_lab.home(name) / odd).mkdir()
        os.chown(ssh_lab.home(name) / odd, UID, UID)
    faults = [{"kind": "process", "target": "r2"}]
    table = ssh_lab.table(folder=f"~/{odd}")
    run = measure(tmp_path, cluster=SSH, workload={"writes": 20}, faults=faults, ssh=table)

    (case,) = run.cases
    assert case.verdict == "valid"
    assert case.setup.delay_ms is None
    assert {link.configured_ms for link in run.rows(Link)} == {None}
    boots = len((ssh_lab.folder / SHIFTED / "boots").read_text())
    for name, true_ms in (("r1", 0), ("r2", boots * SHIFT_S * 1000)):
        assert abs(case.clocks[name]["offset_ms"] - true_ms) <= case.clocks[name]["error_ms"]
    (fault,) = run.rows(Fault)
    assert -fault.error_ms < fault.at_ms - fault.asked_ms < 10_000
    assert not next(run.rows(Repair)).censored
    assert not ssh_lab.processes()
    assert not list(ssh_lab.folder.glob("*/home/a b*/*"))
    assert not list(ssh_lab.folder.rglob("hacked"))


def test_a_run_from_a_machine_with_no_ssh_command(tmp_path, ssh_lab):
    table = ssh_lab.table(keep=True)
    table["hosts"] = ssh_lab.names[:3]
    faults = [{"kind": "partition", "target": "r3"}]
    file = write_experiment(
        tmp_path, cluster=SSH, workload={"writes": 20}, faults=faults, ssh=table
    )
    environment = os.environ | {"PATH": str(tmp_path)}
    raftlab("run", file, "--out", tmp_path / "run", "--measure-only", env=environment)
    assert Run.open(tmp_path / "run").cases[0].verdict == "valid"
    assert not ssh_lab.processes()
    assert not run_folders(ssh_lab)


def test_the_check_of_a_link_passes_both_relays_of_ovsdb(tmp_path, ssh_lab, ovsdb):
    network = {"delay": "2ms", "client_delay": "30ms"}
    experiment = {"cluster": SSH | {"raft": "ovsdb"}, "network": network}
    with live_cluster(tmp_path, ssh=ssh_lab.table(keep=True), **experiment) as cluster:
        # What two relays add is taken off a delay, but only half of it off the client's link.
        cluster.network.shape(replace(shape_of(cluster.point), transit_ms=20))
        wait_until(lambda: min(round_trips(cluster, "client", "r1")) < 50, "a quiet round trip")
        assert min(round_trips(cluster, "client", "r1")) >= 40

        for name in ("node1", "node2"):
            assert reaches(cluster, "r1", "r2")
            (relay,) = (
                process
                for process in ssh_lab.processes()
                if process.cmdline()[-1] == "raftlab_testbed.network.relay"
                and process.environ()["HOME"] == str(ssh_lab.home(name))
            )
            relay.suspend()
            try:
                assert not reaches(cluster, "r1", "r2")
            finally:
                relay.resume()


def test_a_host_without_python_is_named(tmp_path, ssh_lab):
    file = write_experiment(tmp_path, cluster=SSH, ssh=ssh_lab.table(python="python2.1"))
    assert (
        "cannot run python2.1. Set ssh.python"
        in raftlab("run", file, cwd=tmp_path, expect=1).stderr
    )


def test_when_the_operator_vanishes_hosts_stop_and_the_data_is_kept(tmp_path, ssh_lab):
    pause = {"kind": "pause", "target": "r1", "down_for": "1h", "recovery_timeout": "15s"}
    table = ssh_lab.table(keep=True)
    file = write_experiment(
        tmp_path, cluster=SSH, workload={"writes": 20}, faults=[pause], ssh=table
    )
    out, environment = tmp_path / "run", os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, out, env=environment) as runner:
        await_writes(runner, out)
        wait_until(lambda: any(Run.open(out).rows(Fault)), "the fault")
        with ssh_lab.unplugged("operator"):
            assert any(process.status() == "stopped" for process in ssh_lab.processes())
            wait_until(lambda: not ssh_lab.processes(), "the hosts to stop by themselves")
        assert runner.wait(200) == 1
        assert "Traceback" not in runner.stderr.read()
    run = Run.open(out)
    assert run.cases[0].status == "incomplete"
    assert next(run.rows(Repair)).censored
    assert sum(write.scenario == "steady" for write in run.rows(Write)) == 20
    raftlab("clean", env=environment)
    assert not run_folders(ssh_lab)


def test_resume_powers_on_the_host_that_a_killed_run_left_off(tmp_path, ssh_lab):
    fault = {"kind": "hardware", "target": "r1", "down_for": "4s"}
    table = ssh_lab.table(keep=True)
    file = write_experiment(
        tmp_path, cluster=SSH, workload={"writes": 20}, faults=[fault], ssh=table
    )
    out, environment = tmp_path / "run", os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, out, env=environment) as runner:
        await_writes(runner, out)
        wait_until(lambda: not (ssh_lab.folder / "node1" / "pid").exists(), "the power cut")
    raftlab("run", file, "--out", out, "--resume", "--measure-only", env=environment)
    assert [case.status for case in Run.open(out).manifest.cases] == ["superseded", "complete"]
    assert not run_folders(ssh_lab)


def test_a_host_that_drops_out_ends_its_case_and_loses_no_row(tmp_path, ssh_lab):
    faults = [{"kind": "process", "target": "r1", "repeat": 1000, "recovery_timeout": "3s"}]
    cluster = SSH | {"ready_timeout": "20s"}  # it must also cover the start
    file = write_experiment(
        tmp_path,
        cluster=cluster,
        workload={"writes": 20},
        faults=faults,
        ssh=ssh_lab.table(keep=True),
    )
    out, environment = tmp_path / "run", os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, out, env=environment) as runner:
        await_writes(runner, out)
        wait_until(lambda: any(Run.open(out).rows(Repair)), "a first trial")
        subprocess.run([ssh_lab.folder / "power", "off", "node1"], check=True)
        try:
            assert runner.wait(200) == 1
        finally:
            subprocess.run([ssh_lab.folder / "power", "on", "node1"], check=True)
    run = Run.open(out)
    (case,) = run.cases
    assert case.status == "incomplete"
    assert "r1 went away" in case.verdict_reason
    assert any("raftlab clean" in flag for flag in case.flags)
    assert len(list(run.rows(Repair))) == len(list(run.rows(Fault)))
    ssh_lab.await_sshd("node1")
    assert "on node1" in raftlab("clean", env=environment).stdout
    assert not run_folders(ssh_lab)
