"""libraft and Atomix. These tests skip unless a variable names the jars."""

import subprocess
import sys
import tomllib
from contextlib import ExitStack, closing, suppress

import psutil
import pytest
import tomli_w

from raftlab_records import InputError
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.rows import Repair
from raftlab_records.systems.timers import Timers
from raftlab_testbed.drivers.base import RequestError, Site
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from tests.servers import jars_of
from tests.support import ROOT, free_port, wait_until
from tests.testbed.experiments import measure

pytestmark = pytest.mark.slow


def test_without_jars_nothing_is_started(tmp_path):
    with pytest.raises(InputError, match="holds none"):
        measure(tmp_path, cluster={"raft": "libraft"}, driver={"jars": str(tmp_path)})
    assert not (tmp_path / "run").exists()


def test_libraft_fails_over(tmp_path):
    run = measure(
        tmp_path,
        cluster={"raft": "libraft"},
        driver={"jars": jars_of("libraft")},
        workload={"warmup": 100, "writes": 30},
        faults=[{"kind": "process", "target": "leader", "repeat": 2}],
    )
    assert run.cases[0].verdict == "valid", run.cases[0].verdict_reason
    assert all(not repair.censored and repair.outage_ms > 150 for repair in run.rows(Repair))


def test_librafts_election_storms_and_crashes_are_reported(tmp_path):
    stock = {"reconnect_ms": 5000, "reconnect_range_ms": 1000}
    file = tmp_path / "stock.toml"
    file.write_text(tomli_w.dumps({"name": "stock", "like": "libraft", "values": stock}))
    run = measure(
        tmp_path,
        cluster={"raft": str(file)},
        driver={"jars": jars_of("libraft")},
        workload={"warmup": 100, "writes": 30},
        faults=[{"kind": "process", "target": "leader", "repeat": 4}],
    )
    (case,) = run.cases
    said = " ".join(findings_of(run)[case.name])
    assert "election storm" in said
    crashed = any("found a failure that was not injected" in flag for flag in case.flags)
    assert ("crashed by itself: it exited with status 129" in said) == crashed


def test_atomix_answers_at_one_of_its_clients_tries(tmp_path, request):
    run = measure(
        tmp_path,
        cluster={"raft": "atomix"},
        driver={"jars": jars_of("atomix")},
        docker=request.getfixturevalue("docker_engine").table,
        workload={"warmup": 100, "writes": 30},
        faults=[{"kind": "process", "target": "leader"}],
    )
    assert run.cases[0].verdict == "valid", run.cases[0].verdict_reason
    (repair,) = run.rows(Repair)
    assert any(0 < repair.outage_ms - at_ms < 900 for at_ms in (4000, 7000, 12_000))


def test_the_watchdogs_example_restarts_a_killed_atomix(tmp_path):
    """Our front stands in for the agent, on loopback with no relay."""
    driver = load_driver(driver_reference("atomix"), {"jars": jars_of("atomix")})
    driver.prepare(lambda *_: None)
    ports = {name: {"peer": free_port(), "client": free_port()} for name in ("r1", "r2", "r3")}
    peers = {name: f"127.0.0.1:{own['peer']}" for name, own in ports.items()}
    urls = {name: f"http://127.0.0.1:{own['client']}/v1/status" for name, own in ports.items()}
    with ExitStack() as stack:
        for name in ports:
            (folder := tmp_path / name).mkdir()
            site = Site(name, str(folder), "127.0.0.1", ports[name], peers, Timers(2500, 5000, 250))
            settings = tomllib.loads((ROOT / "examples/watchdog/atomix.toml").read_text())
            settings["process"]["command"][-1:] = driver.launch(site).command
            own = {"directory": ".", "match": f"AtomixFront.*{folder}", "detach": False}
            settings["process"] |= own
            others = [url for other, url in urls.items() if other != name]
            settings["serving"] |= {"url": urls[name], "peers": others}
            (folder / "watchdog.toml").write_text(tomli_w.dumps(settings))
            command = [sys.executable, "-m", "raftlab_watchdog", folder / "watchdog.toml"]
            stack.callback(_end, stack.enter_context(subprocess.Popen(command)))
        member = stack.enter_context(closing(driver.connect(f"127.0.0.1:{ports['r2']['client']}")))

        def follows():
            with suppress(RequestError):
                return member.status(1).has_leader

        def events():
            return (tmp_path / "r2" / "watchdog-trace.csv").read_text()

        wait_until(lambda: follows() and ",ready," in events(), "a cluster", 240)
        psutil.Process(int((tmp_path / "r2" / "controller.pid").read_text().split()[0])).kill()
        wait_until(lambda: ",repaired," in events() and follows(), "the repair", 240)
        assert "was ended by signal 9" in events()


def _end(watchdog):
    parent = psutil.Process(watchdog.pid)
    for process in (parent, *parent.children(recursive=True)):
        process.kill()
