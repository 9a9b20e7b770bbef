"""`raftlab watchdog FILE --check`."""

import pytest
import tomli_w

from tests.support import raftlab
from tests.watchdog.harness import lasting_port
from tests.watchdog.real_karaf import IDLE


def check(folder, settings, expect):
    """The lines that it prints. It must leave the folder as it was."""
    (folder / "watchdog.toml").write_text(tomli_w.dumps(settings))
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    done = raftlab("watchdog", folder / "watchdog.toml", "--check", expect=expect)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before
    return done.stdout.splitlines()


def failures(lines):
    return [line.removeprefix("FAILED  ") for line in lines if not line.startswith("ok ")]


@pytest.fixture
def running(toy):
    process = toy.start()
    yield toy.settings(process={"match": f"toy_controller.py {toy.port}$"})
    assert process.poll() is None
    process.kill()
    process.wait()


def test_a_right_file_passes(tmp_path, toy, running):
    lines = check(tmp_path, running | {"maintenance_file": "hands-off"}, 0)
    assert f"ok      http {toy.url}/health: it is up" in lines
    assert f"ok      process: pid {toy.processes()[0].pid}" in lines


def test_every_mistake_is_named_in_one_go(tmp_path, toy, running):
    peer = f"http://127.0.0.1:{lasting_port()}/data"
    serving = {"url": f"{toy.url}/data", "token_file": "token", "peers": [peer]}
    (tmp_path / "token").write_text("wrong")
    http = {"url": toy.http["url"], "token_file": "missing"}
    settings = running | {"http": http, "serving": serving, "trace": "no/trace.csv"}
    settings |= {"maintenance_file": "no/hands-off", "process": toy.process | {"log": "."}}
    found = failures(check(tmp_path, settings, 1))
    causes = ["cannot be written", "is never seen", "missing does not exist", "HTTP 401", peer]
    assert len(found) == 6 and found[5] == f"process: {tmp_path} cannot be written"
    assert [cause in line for cause, line in zip(causes, found, strict=False)] == [True] * 5


def test_a_controller_that_answers_but_is_not_found_fails(tmp_path, toy, running):
    (line,) = failures(check(tmp_path, toy.settings(), 1))
    assert line == "process: not running, yet the controller answers: a second would be started"


def test_it_starts_no_controller(tmp_path, toy):
    assert "ok      process: not running" in check(tmp_path, {"process": toy.process}, 0)
    assert not toy.processes()


def test_a_file_that_is_no_trace_fails_and_bad_settings_exit_with_2(tmp_path, toy):
    (tmp_path / "watchdog-trace.csv").write_text("a,b\n")
    assert "not a watchdog's trace" in failures(check(tmp_path, {"process": toy.process}, 1))[0]
    assert check(tmp_path, {"systemd": {"unit": "--help"}}, 2) == []


@pytest.mark.slow
@pytest.mark.parametrize("table", ["karaf", "jolokia"])
def test_bundle_names_and_logins_are_tried_on_karaf(tmp_path, karaf, table):
    lines = check(tmp_path, {table: karaf.console(table, [IDLE, "test.idel"])}, 1)
    assert any(line.endswith(f": {IDLE} is Active") for line in lines)
    assert [line.rpartition(": ")[2] for line in failures(lines)] == [
        "no bundle is named test.idel"
    ]
    assert len(failures(check(tmp_path, {table: karaf.console(table, user="nobody")}, 1))) == 1
