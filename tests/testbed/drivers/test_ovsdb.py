"""ovsdb-server's timers and status, and whole experiments on it."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from raftlab_records import InputError, RaftlabError
from raftlab_records.formats.rows import Repair, Write
from raftlab_records.formats.run import Run
from raftlab_testbed.agent.ovsdb_process import role_in
from raftlab_testbed.drivers.base import Timers
from raftlab_testbed.drivers.ovsdb import driver
from raftlab_testbed.network.base import Shape, Shaper
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import raftlab_command, require
from tests.testbed.experiments import measure, write_experiment
from tests.testbed.timings import shortest_round_trip_ms

NOBODY = 65534
QUICK = {"raft": "ovsdb", "election_timeout": "300ms..1300ms"}


def point(cluster=None, **experiment):
    return load_campaign({"cluster": {"raft": "ovsdb", **(cluster or {})}, **experiment}).points[0]


def test_the_defaults_are_its_own_and_a_fault_outlasts_them():
    stock = point(faults=[{"kind": "pause"}])
    assert stock.timers == Timers(1000, 2000, 333)
    assert stock.settings.faults[0].down_for > stock.timers.election_max_ms
    assert not stock.new_case("stock").notes


@pytest.mark.parametrize("heartbeat", [{}, {"heartbeat": "166ms"}, {"heartbeat": "166.7ms"}])
def test_the_heartbeat_follows_the_election_timer(heartbeat):
    setup = point({"election_timeout": "500ms..1.5s", **heartbeat}).new_case("tuned").setup
    assert (setup.election_min_ms, setup.election_max_ms, setup.heartbeat_ms) == (500, 1500, 166)


@pytest.mark.parametrize(
    ("key", "asked", "nearest"),
    [
        ("election_timeout", "150ms..300ms", "150ms..1150ms"),
        ("election_timeout", "50ms..1050ms", "100ms..1100ms"),
        ("election_timeout", "200.4ms..1200.4ms", "200ms..1200ms"),
        ("election_timeout", "700s..701s", "600000ms..601000ms"),
        ("heartbeat", "100ms", "333ms"),
    ],
)
def test_a_timer_that_it_cannot_run_is_refused_with_one_that_it_can(key, asked, nearest):
    with pytest.raises(InputError, match=f'write cluster.{key} = "{nearest}"'):
        point({key: asked})
    assert point({key: nearest})


@pytest.mark.parametrize("kind", ["bundle", "mixed"])
def test_a_fault_that_needs_a_bundle_is_refused(kind):
    with pytest.raises(InputError, match=rf'faults\[2\].kind: ovsdb has no bundle.*"{kind}"'):
        point(faults=[{"kind": "process"}, {"kind": kind}])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pre_vote": True}, "has no option driver.pre_vote"),
        ({"version": 3.3}, 'a text such as "3.3.8"'),
        ({"version": "latest"}, 'a text such as "3.3.8"'),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        point(driver=options)


def test_a_run_records_the_rules_of_the_version_that_ran_whatever_the_file_says():
    stated = point(driver={"version": "3.1.0"})
    stated.note_version(setup := stated.new_case("c").setup, "3.5.0")
    assert setup.profile == {"pre_vote": True, "grants_every_pre_vote": True}


def test_a_missing_server_comes_with_the_remedy(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(driver, "_SYSTEM_FOLDERS", ())
    with pytest.raises(RaftlabError, match="apt install openvswitch-common"):
        driver.OvsdbDriver().version()


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("term 7: 1103 ms timeout expired, starting election", ("candidate", 7)),
        ("term 7: starting election", ("candidate", 7)),
        ("term 6: 1103 ms timeout expired, starting election (pre-vote)", ("follower", 6)),
        ("term 7: starting election (vote)", ("candidate", 7)),
        ("term 7: elected leader by 2+ of 3 servers", ("leader", 7)),
        ("server r3 is leader for term 7", ("follower", 7)),
        ("Transferring leadership to write a snapshot.", ("follower", 6)),
        ("rejecting term 5 < current term 6 received in vote_reply message from server r3", None),
    ],
)
def test_roles_are_read_from_the_log(message, change):
    assert role_in(f"2026-01-01T00:00:00Z|00017|raft|INFO|{message}\n".encode(), 6) == change


def test_a_relay_that_only_passes_a_socket_on_adds_no_jitter():
    shaper = Shaper(Shape({"r1": {"r1": 0.0, "r2": 5.0}}, jitter_ms=4))
    assert {shaper.hold_ms(("r1", "r1"), at_ms) for at_ms in range(0, 5000, 100)} == {0}


@pytest.mark.slow
def test_a_user_who_is_not_root_can_delay_and_cut_its_links(ovsdb):
    as_user = []
    if os.geteuid() == 0:
        require(shutil.which("setpriv"), "apt install util-linux")
        # It may read any file, since root's Python may lie where nobody else can. Nothing more.
        reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        as_user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", *reading]
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        # Too long a path for a Unix socket's address.
        temporary = home / ("a long name " * 10)
        temporary.mkdir()
        for folder in (home, temporary) if as_user else ():
            os.chown(folder, NOBODY, NOBODY)
        file = write_experiment(
            home,
            cluster=QUICK,
            network={"delay": "20ms"},
            watchdog={"enabled": False},  # it would find that this user may not run that Python
            workload={"writes": 10},
            faults=[{"kind": "partition", "target": "leader", "down_for": "1600ms"}],
        )
        done = subprocess.run(
            [*as_user, *raftlab_command("run", file, "--out", "run", "--measure-only")],
            cwd=home,
            env={"PATH": "/usr/bin:/bin", "HOME": name, "TMPDIR": str(temporary)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert (home / "run").stat().st_uid != 0
        run = Run.open(home / "run")
        assert run.cases[0].verdict == "valid"
        round_trip_ms = shortest_round_trip_ms(run, 40)
        assert min(write.latency_ms for write in run.rows(Write)) > round_trip_ms
        (repair,) = run.rows(Repair)
        assert not repair.censored
        assert repair.election_ms > round_trip_ms  # for the votes
        assert repair.outage_ms > 2 * round_trip_ms  # and one more for a commit


@pytest.mark.slow
def test_several_clients_write_large_values_anywhere_while_leaders_die(tmp_path, ovsdb):
    # A client leaves out a member whose status takes longer than the retry pause.
    anywhere = {"entry": "any", "retry_pause": "500ms"}
    run = measure(
        tmp_path,
        cluster=QUICK,
        network={"delay": "2ms"},
        workload={"writes": 60, "clients": 4, "value_bytes": 60_000, **anywhere},
        faults=[{"kind": "process", "target": "leader"}],
    )
    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert "with their values" in case.verdict_reason
    assert "cannot read back their order" in case.verdict_reason
    assert {write.replica for write in run.rows(Write)} >= {"r1", "r2", "r3"}


@pytest.mark.slow
def test_with_no_delay_on_ssh_members_dial_each_other_directly(tmp_path, ovsdb, ssh_lab):
    run = measure(
        tmp_path,
        cluster={"backend": "ssh", **QUICK},
        workload={"writes": 10},
        ssh=ssh_lab.table(keep=True),
    )
    assert run.cases[0].verdict == "valid"
    (log,) = run.path.glob("logs/*/r1-agent.log")
    assert f"tcp:{ssh_lab.address('node2')}:" in log.read_text()
