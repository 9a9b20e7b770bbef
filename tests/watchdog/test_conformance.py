"""The contract of a probe, held against every one of them."""

import os
import re
import signal
import threading
from collections.abc import Callable
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

import psutil
import pytest

from raftlab_watchdog.assembly import console_probe, controller_probe
from raftlab_watchdog.observation import CONTROLLER, ProbeError, Reach, Remedy, State
from raftlab_watchdog.settings import Folder, WatchdogSettings
from tests.docker_engine import BASE_IMAGE
from tests.support import wait_until
from tests.watchdog.real_karaf import IDLE
from tests.watchdog.sshd import sshd

pytestmark = pytest.mark.slow


@dataclass
class Target:
    table: str
    settings: dict
    subject: str
    stop: Callable | None = None  # None: the probe cannot see its subject fail
    server: Callable | None = None  # the process that answers the probe, if there is one


@contextmanager
def toy_target(kind, request, folder):
    toy = request.getfixturevalue("toy")
    process = toy.process
    if kind == "child":
        yield Target("process", process, CONTROLLER, toy.kill)
        return
    with toy.start() as started:
        if kind == "pid file":
            (folder / "controller.pid").write_text(str(started.pid))
            yield Target("process", process, CONTROLLER, toy.kill)
        elif kind == "command line":
            match = re.escape(" ".join(toy.command[1:])) + "$"
            yield Target("process", process | {"match": match}, CONTROLLER, toy.kill)
        else:
            http = toy.http | {"timeout": "30s"}
            yield Target("http", http, "health", lambda: toy.ask("POST", "/stop"), lambda: started)
        started.kill()


@contextmanager
def karaf_target(kind, request, folder):
    karaf = request.getfixturevalue("karaf")
    yield Target(kind, karaf.console(kind), IDLE, lambda: karaf.run("stop", IDLE), karaf.jvm)


@contextmanager
def container_target(kind, request, folder):
    engine = request.getfixturevalue("docker_engine")
    container = engine.client.containers.run(
        BASE_IMAGE, ["sleep", "280"], detach=True, network_mode="none"
    )
    pid_file = engine.address.removeprefix("unix://").removesuffix("socket") + "pid"
    settings = {"name": container.name, "engine": engine.address, "stop_timeout": "0s"}
    try:
        with open(pid_file) as file:
            daemon = psutil.Process(int(file.read()))
        yield Target(
            kind, settings | {"timeout": "30s"}, CONTROLLER, container.kill, lambda: daemon
        )
    finally:
        container.remove(force=True)


@contextmanager
def reboot_target(kind, request, folder):
    with sshd(folder) as (server, login):
        yield Target(
            kind, login | {"command": "true", "timeout": "30s"}, CONTROLLER, None, lambda: server
        )


TARGETS = {
    **dict.fromkeys(["child", "pid file", "command line", "http"], toy_target),
    **dict.fromkeys(["karaf", "jolokia"], karaf_target),
    "container": container_target,
    "reboot": reboot_target,
}
WITH_A_SERVER = ["http", "karaf", "jolokia", "container", "reboot"]
THAT_SEE = [kind for kind in TARGETS if kind != "reboot"]


def on(kinds):
    return pytest.mark.parametrize("target", kinds, indirect=True)


@pytest.fixture
def target(request, tmp_path):
    with TARGETS[request.param](request.param, request, tmp_path) as target:
        yield target


@contextmanager
def running_probe(target, folder, **changes):
    tables = {"http": {"url": "http://127.0.0.1:1/"}} if target.table == "reboot" else {}
    tables[target.table] = target.settings | changes
    settings, place = WatchdogSettings.model_validate(tables), Folder(folder / "watchdog.toml")
    probe = controller_probe(settings, place, threading.Event())[1] or console_probe(
        settings, place
    )
    with closing(probe):
        if not changes and state(probe, target) is State.UNINSTALLED:
            probe.repair(target.subject, Remedy.START)
        yield probe


def state(probe, target):
    seen = probe.observe()
    assert seen.reach is Reach.ANSWERED
    return seen.states[target.subject]


@on(THAT_SEE)
def test_it_sees_a_failure_and_repairs_it(target, tmp_path):
    with running_probe(target, tmp_path) as probe:
        assert state(probe, target) is State.ACTIVE
        target.stop()
        wait_until(lambda: state(probe, target) in (State.RESOLVED, State.UNINSTALLED), "failure")
        probe.repair(target.subject, Remedy.START)
        assert state(probe, target) is State.ACTIVE


@on(TARGETS)
def test_starting_what_runs_and_closing_the_probe_change_nothing(target, tmp_path):
    with running_probe(target, tmp_path) as probe:
        before = probe.observe()
        probe.repair(target.subject, Remedy.START)
    with running_probe(target, tmp_path) as probe:
        after = probe.observe()
    assert (after.states, after.identity) == (before.states, before.identity)


@on(THAT_SEE)
def test_a_restart_leaves_it_running_and_a_controller_new(target, tmp_path):
    with running_probe(target, tmp_path) as probe:
        before = probe.observe().identity
        probe.repair(target.subject, Remedy.RESTART)
        assert state(probe, target) is State.ACTIVE
        assert (probe.observe().identity != before) == (target.subject == CONTROLLER)


@on(WITH_A_SERVER)
def test_a_frozen_server_is_silent_by_the_deadline_and_answers_again_later(target, tmp_path):
    def ask(probe):
        if target.table == "reboot":
            probe.repair(CONTROLLER, Remedy.RESTART)
        return probe.observe()

    def answer(probe):
        with suppress(ProbeError):
            return ask(probe)

    with running_probe(target, tmp_path, timeout="1s") as probe:
        before = wait_until(lambda: answer(probe), "an answer")
        pid = target.server().pid
        os.kill(pid, signal.SIGSTOP)
        try:
            wait_until(lambda: stopped(pid), "the server to stop")
            for _ in ("the held connection", "a new one"):
                with pytest.raises(ProbeError) as caught:
                    ask(probe)
                assert caught.value.reach is Reach.SILENT
        finally:
            os.kill(pid, signal.SIGCONT)
        assert wait_until(lambda: answer(probe), "an answer").states == before.states


def stopped(pid):
    return psutil.Process(pid).status() == psutil.STATUS_STOPPED


@on(TARGETS)
def test_it_leaves_no_thread_or_descriptor(target, tmp_path):
    def use():
        with running_probe(target, tmp_path) as probe:
            for _ in range(5):
                probe.observe()

    def held():
        return threading.active_count(), psutil.Process().num_fds()

    use()
    threads, files = held()
    use()
    use()
    wait_until(lambda: held()[0] <= threads and held()[1] <= files, "their release")
