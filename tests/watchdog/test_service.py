"""The whole watchdog, as a process, beside a small HTTP controller."""

import http.client
import os
import shlex
import signal
import socket
import time
from contextlib import ExitStack, closing, suppress
from datetime import datetime

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from raftlab_records.formats.trace import repair_times
from tests.docker_engine import BASE_IMAGE
from tests.support import free_port, raftlab, wait_until
from tests.watchdog.harness import TOKEN, lasting_port
from tests.watchdog.sshd import sshd

pytestmark = pytest.mark.slow


def test_repairs_bundle_and_process_and_times_them(toy, start_watchdog):
    proxy = {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": ""}
    watchdog = start_watchdog(toy.settings(), environment=proxy)
    watchdog.wait_for("ready")
    first = watchdog.controller_pid()
    assert repair_times(watchdog.trace) == []

    before, wall_before = time.monotonic() * 1000, time.time()
    toy.ask("POST", "/stop")
    repaired = watchdog.wait_for("repaired")
    detected = watchdog.wait_for("detected")
    assert before < detected.monotonic_ms < repaired.monotonic_ms < time.monotonic() * 1000
    assert wall_before < datetime.fromisoformat(detected.time).timestamp() < time.time()
    assert toy.healthy() and watchdog.controller_pid() == first

    os.kill(first, signal.SIGKILL)
    watchdog.wait_for("repaired", 2)
    assert toy.healthy() and watchdog.controller_pid() != first
    bundle, process = repair_times(watchdog.trace)
    assert (bundle.kind, process.kind) == ("bundle", "process")
    assert bundle.duration_ms == pytest.approx(
        repaired.monotonic_ms - detected.monotonic_ms, abs=0.001
    )
    assert (watchdog.folder / "controller.log").read_text().count("toy controller") == 2


def test_exit_of_its_child_is_noticed_without_a_poll(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings(poll="1h"))
    watchdog.wait_for("ready")
    os.kill(watchdog.controller_pid(), signal.SIGKILL)
    assert watchdog.wait_for("repaired").kind == "process"


def test_an_attached_child_ends_with_the_watchdog(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings(process={"detach": False}))
    watchdog.wait_for("ready")
    assert os.getpgid(watchdog.controller_pid()) == os.getpgid(watchdog.process.pid)
    watchdog.stop()
    wait_until(lambda: not toy.processes(), "the controller to end")


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_the_controller_outlives_the_watchdog_and_the_next_adopts_it(toy, start_watchdog, ending):
    # Run as a background job, the tests would hand down an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    first = start_watchdog(toy.settings())
    signal.signal(signal.SIGINT, inherited)
    first.wait_for("ready")
    pid = first.controller_pid()
    assert os.getsid(pid) == pid  # out of reach of the terminal's Ctrl-C
    first.process.send_signal(ending)
    assert first.process.wait(30) == {signal.SIGTERM: 0, signal.SIGINT: 130}.get(ending, -9)

    second = start_watchdog(toy.settings())
    second.wait_for("ready")
    assert second.wait_for("adopted").detail == f"pid {pid}"
    assert [process.pid for process in toy.processes()] == [pid]
    os.kill(pid, signal.SIGKILL)
    assert second.wait_for("repaired").kind == "process"


def test_a_second_watchdog_on_one_file_is_refused(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings())
    watchdog.wait_for("ready")
    assert "another watchdog" in raftlab("watchdog", watchdog.file, expect=1).stderr
    assert len(toy.processes()) == 1 and len(watchdog.events("started")) == 1


def test_a_hung_process_that_ignores_sigterm_is_killed(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings(policy={"silence_limit": "1s"}))
    watchdog.wait_for("ready")
    hung = watchdog.controller_pid()
    os.kill(hung, signal.SIGSTOP)
    watchdog.wait_for("repaired")
    assert not psutil.pid_exists(hung) and toy.healthy()


def test_a_bundle_that_will_not_start_costs_the_process(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings())
    watchdog.wait_for("ready")
    toy.ask("POST", "/break")
    watchdog.wait_for("repaired")
    repairs = [(repair.kind, repair.censored) for repair in repair_times(watchdog.trace)]
    assert repairs == [("bundle", True), ("process", False)]


def test_a_command_that_always_fails_is_given_up(toy, start_watchdog):
    settings = toy.settings({"command": ["sh", "-c", "exit 7"]}, {"give_up_after": 3})
    watchdog = start_watchdog(settings)
    watchdog.wait_for("gave_up")
    assert "exited with status 7" in watchdog.wait_for("detected").detail
    assert len(watchdog.events("action")) == 3


def test_a_command_that_exits_at_once_is_never_a_repair_and_is_retried_until_it_runs(
    start_watchdog, tmp_path
):
    command = ["sh", "-c", "test -e mended && exec sleep 280; sleep 0.05"]
    watchdog = start_watchdog(
        {
            "poll": "10ms",
            "process": {"command": command, "detach": False},
            "policy": {
                "stable_after": "2s",
                "backoff": "0ms",
                "give_up_after": 3,
                "retry_every": "100ms",
            },
        }
    )
    watchdog.wait_for("gave_up")
    assert [repair.censored for repair in repair_times(watchdog.trace)] == [True]
    (tmp_path / "mended").touch()
    watchdog.wait_for("recovered", seconds=30)
    assert psutil.Process(watchdog.controller_pid()).name() == "sleep"
    assert not watchdog.events("repaired")


def test_what_a_killed_start_script_leaves_behind_is_ended(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings({"command": ["sh", "-c", '"$@"; :', "-", *toy.command]}))
    watchdog.wait_for("ready")
    (left,) = toy.processes()
    os.kill(watchdog.controller_pid(), signal.SIGKILL)
    watchdog.wait_for("repaired")
    assert len(toy.processes()) == 1 and toy.processes() != [left]


def test_a_command_that_forks_is_followed_by_its_pid_file(toy, start_watchdog):
    command = ["sh", "-c", '"$@" & echo $! > controller.pid', "-", *toy.command]
    process = {"command": command, "forks": True, "pid_file": "controller.pid"}
    watchdog = start_watchdog(toy.settings(process))
    watchdog.wait_for("ready")
    os.kill(watchdog.controller_pid(), signal.SIGKILL)
    watchdog.wait_for("repaired")
    names = ["started", "launched", "ready", "detected", "action", "repaired"]
    assert [row.event for row in watchdog.events()] == names


def test_maintenance_holds_repairs_back(toy, start_watchdog, tmp_path):
    watchdog = start_watchdog(toy.settings(maintenance_file="hands off"))
    watchdog.wait_for("ready")
    (tmp_path / "hands off").touch()
    killed = watchdog.controller_pid()
    os.kill(killed, signal.SIGKILL)
    watchdog.wait_for("paused")
    wait_until(lambda: not psutil.pid_exists(killed), "the watchdog to reap the controller")
    (tmp_path / "hands off").unlink()
    watchdog.wait_for("ready", 2)
    assert [row.event for row in watchdog.events()][3:] == [
        "paused",
        "resumed",
        "launched",
        "ready",
    ]


def test_a_dry_run_starts_nothing(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings(), "--dry-run")
    watchdog.wait_for("skipped")
    watchdog.stop()
    assert not toy.processes() and not (watchdog.folder / "controller.pid").exists()


def test_repairs_go_on_when_the_trace_cannot_grow(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings())
    watchdog.wait_for("ready")
    full = watchdog.trace.stat().st_size + 10
    if not hasattr(psutil, "RLIMIT_FSIZE"):
        pytest.skip("needs Linux, to limit another process")
    psutil.Process(watchdog.process.pid).rlimit(psutil.RLIMIT_FSIZE, (full, full))
    for _ in range(3):
        toy.ask("POST", "/stop")
        wait_until(toy.healthy, "the repair")
    assert watchdog.events()[-1].event == "ready"


def test_metrics(toy, start_watchdog):
    port = lasting_port()
    watchdog = start_watchdog(toy.settings(name='a "b"', metrics={"port": port}))
    watchdog.wait_for("ready")
    toy.ask("POST", "/stop")
    repaired = watchdog.wait_for("repaired")

    def value(name, **labels):
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", "/metrics")
            families = text_string_to_metric_families(connection.getresponse().read().decode())
        wanted = (f"raftlab_watchdog_{name}", {"name": 'a "b"', **labels})
        return next((s.value for f in families for s in f.samples if s[:2] == wanted), None)

    wait_until(lambda: value("up", subject="health") == 1, "the bundle's gauge")
    assert value("events_total", event="detected", kind="bundle") == 1
    assert value("events_total", event="gave_up", kind="process") == 0
    seconds = value("repair_seconds_sum", kind="bundle")
    assert seconds == pytest.approx(repaired.elapsed_ms / 1000, abs=1e-6)
    assert TOKEN not in watchdog.log() + watchdog.trace.read_text()


def serves_metrics(port):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
        with suppress(OSError):
            connection.request("GET", "/metrics")
            return connection.getresponse().read().decode()
        return ""


def test_a_busy_metrics_port_stops_no_repair_and_is_taken_once_it_is_free(toy, start_watchdog):
    port = lasting_port()
    with socket.create_server(("127.0.0.1", port)):
        watchdog = start_watchdog(toy.settings(metrics={"port": port}))
        watchdog.wait_for("ready")
        watchdog.wait_for("blocked", saying=f"metrics: cannot listen on 127.0.0.1:{port}")
        toy.kill()
        watchdog.wait_for("repaired")
    metrics = wait_until(lambda: serves_metrics(port), "the metrics")
    assert 'repair_seconds_count{kind="process",name="controller"} 1.0' in metrics
    assert len(watchdog.events("blocked")) == 1


def test_connections_left_open_on_the_metrics_port_stop_no_repair(toy, start_watchdog):
    if not hasattr(psutil, "RLIMIT_NOFILE"):
        pytest.skip("needs Linux, to limit another process")
    port = lasting_port()
    watchdog = start_watchdog(toy.settings(metrics={"port": port}))
    watchdog.wait_for("ready")
    wait_until(lambda: serves_metrics(port), "the metrics")
    psutil.Process(watchdog.process.pid).rlimit(psutil.RLIMIT_NOFILE, (48, 48))
    with ExitStack() as stack:
        with suppress(TimeoutError):
            for _ in range(60):
                stack.enter_context(socket.create_connection(("127.0.0.1", port), 5))
        toy.kill()
        watchdog.wait_for("repaired", seconds=30)
    assert "open files" not in watchdog.log()
    wait_until(lambda: serves_metrics(port), "the metrics")


def test_a_silent_host_is_rebooted_over_ssh(toy, start_watchdog, tmp_path):
    reboot = f"nohup env TOY_TOKEN={TOKEN} {shlex.join(toy.command)} >/dev/null 2>&1 &"
    with sshd(tmp_path) as (_, login), toy.start() as host:
        settings = toy.settings(policy={"silence_limit": "1s"}, reboot=login | {"command": reboot})
        del settings["process"]
        watchdog = start_watchdog(settings)
        watchdog.wait_for("ready")
        host.kill()
        assert watchdog.wait_for("repaired").kind == "hardware"
    assert toy.healthy() and len(watchdog.events("action")) == 1


def test_a_killed_container_is_started_again(docker_engine, start_watchdog):
    container = docker_engine.client.containers.run(
        BASE_IMAGE, ["sleep", "280"], detach=True, network_mode="none"
    )
    table = {"name": container.name, "engine": docker_engine.address, "timeout": "30s"}
    watchdog = start_watchdog({"poll": "50ms", "container": table})
    watchdog.wait_for("ready")
    container.kill()
    assert watchdog.wait_for("repaired").kind == "hardware"
    assert docker_engine.client.containers.get(container.id).status == "running"
    container.remove(force=True)
    # A poll in the middle of the removal may meet another error first.
    wait_until(
        lambda: any("No such container" in row.detail for row in watchdog.events("blocked")),
        "the report that it is gone",
    )
