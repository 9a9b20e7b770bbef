"""OpenDaylight: one real cluster of three, and all that can be checked without booting one."""

import base64
import contextlib
import http.client
import shutil
import tarfile
import tomllib
import zipfile
from pathlib import Path
from urllib.parse import urlsplit

import paramiko
import psutil
import pytest

from raftlab import InputError, Run
from raftlab_records import Repair, Write
from raftlab_records.formats.trace import repair_times
from raftlab_testbed.drivers.opendaylight import java
from raftlab_testbed.drivers.opendaylight.distribution import Distribution, home_of
from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.properties import read_property, set_properties
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import ROOT, raftlab, require, wait_until
from tests.testbed.experiments import has_writes, running, write_experiment
from tests.testbed.timings import assert_links_as_configured, shortest_round_trip_ms


def point(driver=None, **cluster):
    experiment = {"cluster": {"raft": "opendaylight", **cluster}, "driver": driver or {}}
    return load_campaign(experiment | {"faults": [{"kind": "bundle"}]}).points[0]


def test_a_file_that_names_only_the_system_gets_its_stock_timers_and_patient_timeouts():
    stock = point()
    assert (stock.timers.election_min_ms, stock.timers.election_max_ms) == (10_000, 10_100)
    assert stock.timers.heartbeat_ms == 500
    assert stock.settings.workload.give_up > 4 * stock.timers.election_max_ms
    assert stock.settings.faults[0].recovery_timeout > 120_000
    assert point(ready_timeout="1min").settings.cluster.ready_timeout == 60_000


@pytest.mark.parametrize(
    ("timeout", "heartbeat", "nearest"),
    [
        ("150ms..300ms", "30ms", ("200ms..300ms", "100ms")),
        ("1s..2s", "500ms", ("1s..1.1s", "500ms")),
        ("1200ms..1300ms", "500ms", ("1s..1.1s", "500ms")),
        ("600ms..700ms", "500ms", ("600ms..700ms", "300ms")),
    ],
)
def test_a_timer_that_it_cannot_run_is_refused_with_the_nearest(timeout, heartbeat, nearest):
    with pytest.raises(InputError) as refusal:
        point(election_timeout=timeout, heartbeat=heartbeat)
    assert '"{}" with cluster.heartbeat = "{}"'.format(*nearest) in str(refusal.value)
    assert point(election_timeout=nearest[0], heartbeat=nearest[1])


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ({"relase": "calcium"}, "Did you mean 'release'"),
        ({"release": "boron"}, "calcium"),
        ({"failure_detector": {"heartbeat_interval": 100}}, "heartbeat_interval"),
        ({"release": "calcium", "distribution": "odl.zip"}, "not both"),
    ],
)
def test_a_wrong_option_is_named(driver, message):
    with pytest.raises(InputError, match=message):
        point(driver)


def sketch_distribution(home, controller="12.0.3", features=("odl-jolokia",)):
    """The few files by which a distribution is recognised."""
    system = home / "system" / "org" / "opendaylight"
    wanted = [("controller", name) for name in (*features, "odl-clustering-test-app")]
    files = [
        system / p / f / "1" / "f-features.xml"
        for p, f in [*wanted, ("netconf", "odl-restconf-nb")]
    ]
    jar = system / "controller" / "sal-distributed-datastore" / controller / "d.jar"
    for file in [
        *files,
        jar,
        home / "bin" / "karaf",
        system / "controller" / "repackaged-pekko" / "x",
    ]:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    with zipfile.ZipFile(jar, "w") as archive:
        name = "org/opendaylight/controller/cluster/datastore/Shard.class"
        archive.writestr(name, bytes.fromhex("cafebabe00000041"))
    return home


@pytest.mark.parametrize("packing", ["zip", "gztar", None])
def test_a_users_archive_or_folder_is_recognised(tmp_path, monkeypatch, packing):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    given = sketch_distribution(tmp_path / "download" / "karaf-0.23.0")
    if packing:
        given = Path(shutil.make_archive(tmp_path / "odl", packing, given.parent))
    found = Distribution.at(home_of(given))
    assert (found.version, found.toolkit, found.java) == ("12.0.3", "pekko", 21)
    assert "mvn:org.opendaylight.controller/odl-jolokia/1/xml/features" in found.repositories


def test_a_distribution_that_cannot_run_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    whole = shutil.make_archive(tmp_path / "whole", "gztar", sketch_distribution(tmp_path / "a"))
    (tmp_path / "cut.tar.gz").write_bytes(Path(whole).read_bytes()[:-200])
    for given, message in {
        tmp_path / "absent": "there is no file or folder",
        tmp_path / "cut.tar.gz": "is not a whole",
        tmp_path / "a" / "bin": "is not an OpenDaylight distribution",
        sketch_distribution(tmp_path / "b", features=()): "lacks the feature odl-jolokia",
        sketch_distribution(tmp_path / "c", controller="7.0.5"): "needs Calcium",
    }.items():
        with pytest.raises(InputError, match=message):
            Distribution.at(home_of(given))


def test_a_java_that_is_too_old_is_refused(tmp_path):
    (tmp_path / "jre" / "bin").mkdir(parents=True)
    (tmp_path / "jre" / "bin" / "java").touch()
    (tmp_path / "jre" / "release").write_text('JAVA_VERSION="17.0.2"\n')
    given = {"distribution": sketch_distribution(tmp_path / "odl"), "java_home": tmp_path / "jre"}
    with pytest.raises(InputError, match="is Java 17; this needs 21"):
        point({key: str(path) for key, path in given.items()}).driver.version()


def test_a_property_that_spans_lines_is_replaced_whole(tmp_path):
    file = tmp_path / "features.cfg"
    file.write_text("# a comment \\\nboot = \\\n    one, \\\n    two\nother = kept\n")
    set_properties(file, {"boot": f"{read_property(file, 'boot')}, three"})
    assert file.read_text() == "other = kept\nboot = one, two, three\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "experiment"),
    [
        ("stock", "examples/opendaylight/stock.toml"),
        ("tuned", "benchmarks/testbed/opendaylight-tuned.toml"),
    ],
)
def test_the_kept_runs_open_and_hold_thirty_leader_kills(tmp_path, name, experiment):
    with tarfile.open(ROOT / "benchmarks/testbed/runs" / f"opendaylight-{name}.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    repairs = Run.open(tmp_path).rows(Repair)
    assert sum((r.kind, r.role, r.censored) == ("process", "leader", False) for r in repairs) == 30
    raftlab("fit", tmp_path)
    example = load_campaign(ROOT / experiment)
    assert Run.open(tmp_path).manifest.experiment == example.source


def http_status(url, path, login):
    connection = http.client.HTTPConnection(url.netloc, timeout=120)
    try:
        basic = base64.b64encode(login.encode()).decode()
        connection.request("GET", path, headers={"Authorization": f"Basic {basic}"})
        return connection.getresponse().status
    finally:
        connection.close()


def jvm_of(runner, member):
    for process in psutil.Process(runner.pid).children(True):
        with contextlib.suppress(psutil.Error):  # Karaf's script starts many short processes
            files = Path(process.cwd(), "configuration", "initial").glob("*.conf")
            runs_it = any(f"cluster.roles = [{member}]" in file.read_text() for file in files)
            if runs_it and "org.apache.karaf.main.Main" in process.cmdline():
                return process
    return None


def make_the_first_stop_hang(home):
    headers = {"Bundle-Activator": "hang.HangOnce", "Import-Package": "org.osgi.framework"}
    jar = artifacts.bundle("hang", headers, Path(__file__).with_name("HangOnce.java"), home)
    shutil.copy(jar, home / "data")
    (home / "data" / jar.name).rename(home / "deploy" / jar.name)


def assert_private(jvm):
    """It listens on its own address alone, and no password that OpenDaylight ships opens it."""
    watchdog = Path(jvm.environ()["RAFTLAB_ROLES_FILE"]).with_name("watchdog.toml")
    url = urlsplit(tomllib.loads(watchdog.read_text())["jolokia"]["url"])
    sockets = [c for c in jvm.net_connections() if c.status in ("LISTEN", "NONE")]
    assert {c.laddr.ip.removeprefix("::ffff:") for c in sockets} == {url.hostname}
    for path in ("/rests/yang-library-version", "/jolokia/version"):
        assert http_status(url, path, f"raftlab:{jvm.environ()['RAFTLAB_TOKEN']}") == 200
        for login in ("admin:admin", "karaf:karaf"):
            assert http_status(url, path, login) == 401
    port = read_property(Path(jvm.cwd(), "etc", "org.apache.karaf.shell.cfg"), "sshPort")
    with paramiko.Transport((url.hostname, int(port))) as ssh:
        # Karaf makes its host key in the first handshake, which can take a minute on busy cores.
        ssh.banner_timeout = ssh.handshake_timeout = ssh.auth_timeout = 300
        ssh.start_client()
        with pytest.raises(paramiko.AuthenticationException):
            ssh.auth_password("karaf", "karaf")


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_three_members_survive_a_stop_that_hangs_one_that_ends_and_a_leader_kill(tmp_path):
    require(
        shutil.which("mvn") and java.find_java(17, tool="javac"), "apt install maven default-jdk"
    )
    file = write_experiment(
        tmp_path,
        cluster={"raft": "opendaylight"},
        driver={"candidate_divisor": 2},
        network={"delay": "20ms"},
        workload={"warmup": 10, "writes": 20, "pacing": "constant", "rate": 3, "timeout": "10s"},
        # The first stop hangs. After its reboot r3 runs no cluster singleton, so the second ends.
        faults=[
            {"kind": "bundle", "target": "r3", "repeat": 2},
            {"kind": "process", "target": "leader"},
        ],
    )
    out = tmp_path / "run"
    with running(file, out) as runner:
        wait_until(lambda: runner.poll() is not None or jvm_of(runner, "member-3"), "a JVM", 1200)
        assert runner.poll() is None, runner.stderr.read()
        make_the_first_stop_hang(Path(jvm_of(runner, "member-3").cwd()))
        wait_until(lambda: runner.poll() is not None or has_writes(out), "the first write", 1200)
        assert runner.poll() is None, runner.stderr.read()
        # The faults begin meanwhile, and spare r2 until r3 has booted again.
        assert_private(jvm_of(runner, "member-2"))
        assert runner.wait(900) == 0, runner.stderr.read()

    run = Run.open(out)
    (case,) = run.cases
    assert case.verdict == "valid"
    assert "on all 3 replicas, with their values" in case.verdict_reason
    assert not [flag for flag in case.flags if "not injected" in flag]
    assert_links_as_configured(run, round_trip_ms=40)
    assert min(write.latency_ms for write in run.rows(Write)) > shortest_round_trip_ms(run, 40)
    hung, bundle, kill = run.rows(Repair)
    assert "restart" in hung.censored_phases
    assert 25_000 <= hung.detect_ms + hung.restart_ms < 30_000  # the reboot is no part of it
    assert any("r3 hung while its bundle stopped. raftlab rebooted" in f for f in case.findings)
    assert [(r.repaired_by, r.censored) for r in (bundle, kill)] == [("watchdog", False)] * 2
    assert kill.outage_ms > kill.election_ms > 8000
    for row in (bundle, kill):  # a repair that ends before the shard runs again is a false one
        (trace,) = out.glob(f"logs/*/{row.replica}-trace.csv")
        *_, traced = (repair for repair in repair_times(trace) if repair.kind == row.kind)
        assert traced.duration_ms > max(row.restart_ms, traced.active_ms or 0)
