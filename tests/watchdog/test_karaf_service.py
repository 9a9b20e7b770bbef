"""The whole watchdog, and `raftlab inject`, on a real Karaf."""

import json
import re
import subprocess
import tomllib
from contextlib import closing

import pytest
import tomli_w

from raftlab_records.formats.trace import read_trace, repair_times
from raftlab_watchdog import inject
from raftlab_watchdog.assembly import roll
from raftlab_watchdog.probes.finding import runs
from raftlab_watchdog.settings import Folder, WatchdogSettings
from tests.support import ROOT, raftlab
from tests.watchdog.harness import lasting_port
from tests.watchdog.real_karaf import FRAGMENT, IDLE, MOODY, UNRESOLVED
from tests.watchdog.test_misbehaviour import answering, server

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("table", ["karaf", "jolokia"])
def test_stopped_failed_and_stuck_bundles_are_repaired(karaf, start_watchdog, table):
    jvm = karaf.jvm()
    # Long enough that a slow stop or start does not count as stuck.
    watchdog = start_watchdog(karaf.settings(table, [IDLE, MOODY, FRAGMENT], stuck_limit="3s"))
    watchdog.wait_for("ready")
    karaf.run("stop", IDLE)
    watchdog.wait_for("repaired", 1)
    karaf.set_mood("Failure")
    watchdog.wait_for("repaired", 2)
    karaf.set_mood("GracePeriod")
    assert watchdog.wait_for("repaired", 3).elapsed_ms >= 3000
    actions = [(row.subject, row.detail) for row in watchdog.events("action")]
    assert actions == [(IDLE, "start"), (MOODY, "restart"), (MOODY, "restart")]
    assert karaf.jvm() == jvm


def test_a_bundle_that_cannot_start_does_not_hold_up_another(karaf, start_watchdog):
    karaf.run("stop", IDLE)
    console = karaf.console("jolokia", [UNRESOLVED, IDLE])
    watchdog = start_watchdog({"jolokia": console, "policy": {"debounce": "0ms"}})
    assert watchdog.wait_for("repaired").subject == IDLE
    assert [row.subject for row in watchdog.events("action")].count(IDLE) == 1


def test_a_hung_karaf_is_killed_and_its_stopped_bundle_started(karaf, start_watchdog):
    settings = karaf.settings("karaf", silence_limit="8s", debounce="1h", boot_debounce="500ms")
    settings["karaf"]["timeout"] = "3s"
    watchdog = start_watchdog(settings)
    watchdog.wait_for("ready")
    karaf.run("stop", IDLE)  # Karaf remembers this across the restart
    watchdog.wait_for("detected")
    with karaf.frozen() as hung:
        repaired = watchdog.wait_for("repaired", seconds=200)
    assert repaired.kind == "process" and karaf.jvm() != hung
    assert "silent for" in watchdog.wait_for("detected", 2).detail


def test_a_refused_login_is_reported_once_and_restarts_nothing(karaf, start_watchdog):
    jvm = karaf.jvm()
    settings = karaf.settings("karaf", silence_limit="1ms", boot_grace="0ms")
    settings["karaf"]["user"] = "nobody"
    watchdog = start_watchdog(settings)
    assert "refuses the login of nobody" in watchdog.wait_for("blocked").detail
    watchdog.stop()
    assert [row.event for row in watchdog.events()] == ["started", "adopted", "blocked", "stopped"]
    assert karaf.jvm() == jvm


@pytest.mark.parametrize("table", ["karaf", "jolokia"])
def test_a_peer_serves_when_its_console_shows_the_bundles_active(karaf, tmp_path, table):
    """The real Karaf is a peer here, and nothing listens for this member or for the third."""
    own, third = lasting_port(), lasting_port()
    console = karaf.console(table)
    if table == "karaf":
        console |= {"port": own, "peers": [f"127.0.0.1:{at}" for at in (console["port"], third)]}
    else:
        own, third = (f"http://127.0.0.1:{port}/jolokia/" for port in (own, third))
        console |= {"url": own, "peers": [console["url"], third]}
    settings = WatchdogSettings.model_validate({table: console})
    with closing(roll(settings, Folder(tmp_path / "watchdog.toml"))) as members:
        before = members.call(serves=None)
        karaf.run("stop", IDLE)
        after = members.call(serves=None)
    assert (before.serves, before.peers_serving, after.peers_serving) == (False, 1, 0)
    assert f"{IDLE} is Resolved" in after.absence


def test_the_shipped_example_with_the_roles_that_it_names(karaf, start_watchdog):
    text = (ROOT / "examples" / "watchdog" / "karaf.toml").read_text()
    user, _, roles = re.search(r"users.properties: +(.*)", text)[1].partition(" = ")
    with (karaf.home / "etc" / "users.properties").open("a") as users:
        users.write(f"least-{user} = {roles}\n")
    settings = tomllib.loads(text.replace("/opt/karaf", str(karaf.home)))
    settings["karaf"] |= karaf.console("karaf", user=f"least-{user}", password_env=None)
    settings["policy"] = {"debounce": "1s"}
    watchdog = start_watchdog(settings, environment={"KARAF_PASSWORD": "PASSWORD"})
    assert watchdog.wait_for("adopted").detail == f"pid {karaf.jvm().pid}"
    watchdog.wait_for("ready")
    karaf.run("stop", IDLE)
    assert watchdog.wait_for("repaired").elapsed_ms >= 1000


def write(tmp_path, settings):
    file = tmp_path / "watchdog.toml"
    file.write_text(tomli_w.dumps(settings))
    return file


def test_inject_breaks_a_running_karaf_and_fit_reads_the_trace(karaf, tmp_path):
    before = karaf.jvm()
    file = write(tmp_path, karaf.settings("karaf", stable_after="1h", give_up_after=2))
    flags = ["--bundles", 8, "--processes", 1, "--pause", "50ms", "--yes", "--json"]
    result = json.loads(raftlab("inject", file, *flags).stdout)

    assert [failure["kind"] for failure in result["failures"]] == ["bundle"] * 8 + ["process"]
    trace = tmp_path / "watchdog-trace.csv"
    assert [repair.duration_ms for repair in repair_times(trace)] == pytest.approx(
        [failure["repair_ms"] for failure in result["failures"]], abs=0.001
    )
    assert all(failure["detect_ms"] > 0 for failure in result["failures"])
    assert "launched" not in {row.event for row in read_trace(trace)}
    assert karaf.jvm() != before  # and it outlives the command
    fitted = json.loads(raftlab("fit", trace, "--json").stdout)
    assert (fitted["kind"], fitted["n"]) == ("bundle", 8)


def test_inject_gives_both_times_and_follows_a_repair_through_a_restart(karaf, tmp_path):
    first, trace = karaf.jvm(), tmp_path / "watchdog-trace.csv"

    def restconf(connection):
        """From the bundle's second stop on it answers 404, until the JVM is a new one."""
        stops = trace.read_text().count(",detected,bundle,") if trace.exists() else 0
        answering("", 404 if stops > 1 and runs(first) else 200)(connection)

    with server(restconf, connections=100_000) as port:
        serving = {"url": f"http://127.0.0.1:{port}/", "limit": "1s"}
        file = write(tmp_path, karaf.settings("jolokia") | {"serving": serving})
        plain, escalated = inject(file, bundles=2, pause_ms=0)
    assert (plain.escalated, escalated.escalated) == (False, True) and karaf.jvm() != first
    assert 0 < plain.active_ms < plain.repair_ms
    _, censored, restart = repair_times(trace)
    assert censored.censored and not restart.censored
    assert escalated.repair_ms == pytest.approx(
        censored.duration_ms + restart.duration_ms, abs=0.01
    )


def test_inject_prints_a_table(karaf, tmp_path):
    file = write(tmp_path, {"poll": "50ms", "jolokia": karaf.console("jolokia", [IDLE, MOODY])})
    done = raftlab("inject", file, "--bundles", 2, "--bundle", IDLE, "--pause", "0ms", "--yes")
    assert done.stdout.splitlines()[1].split()[:2] == ["bundle", "2"]
    assert "policy.debounce of 60s" in " ".join(done.stdout.split())
    assert max(r.duration_ms for r in repair_times(tmp_path / "watchdog-trace.csv")) < 30_000


def test_inject_keeps_a_debounce_that_the_file_sets(karaf, tmp_path):
    settings = {"jolokia": karaf.console("jolokia"), "policy": {"debounce": "1s"}}
    (failure,) = inject(write(tmp_path, settings | {"poll": "50ms"}), bundles=1, pause_ms=0)
    assert failure.repair_ms >= 1000


def test_inject_refuses_before_it_breaks_anything(karaf, tmp_path):
    jvm, settings = karaf.jvm(), karaf.settings("jolokia", [IDLE, MOODY])

    def refusal(changes, *flags, expect=2):
        file = write(tmp_path, settings | changes)
        return raftlab("inject", file, *flags, expect=expect, stdin=subprocess.DEVNULL).stderr

    kill = ("--processes", 1, "--yes")
    assert "--yes" in refusal({}, "--processes", 1)
    assert "--bundle" in refusal({}, "--bundles", 1, "--yes")
    assert "dry run" in refusal({"dry_run": True}, *kill)
    assert "neither pid_file" in refusal({"process": {"command": karaf.instance.command}}, *kill)
    karaf.run("stop", IDLE)
    assert f"{IDLE} is Resolved" in refusal({}, *kill, expect=1)
    assert karaf.jvm() == jvm and not (tmp_path / "watchdog-trace.csv").exists()
