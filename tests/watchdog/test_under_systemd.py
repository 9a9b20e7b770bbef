"""The watchdog as a service. `make bench ONLY=watchdog_service` does the same with Karaf."""

import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import tomli_w

from raftlab_records.formats.trace import repair_times
from raftlab_testbed.drivers.registry import driver_reference
from raftlab_watchdog.service import Watchdog
from raftlab_watchdog.settings import Folder, WatchdogSettings
from tests.guests import one_guest, require_guests
from tests.support import wait_until
from tests.watchdog.in_service import PACKAGES, Service

TOY = {
    "http": {
        "url": "http://127.0.0.1:8000/",
        "token_env": "TOY_TOKEN",
        "peers": [],
        "timeout": "2s",
    },
    "policy": {"silence_limit": "5s", "stable_after": "0s"},
}
COMMAND = ["/usr/bin/python3", "/opt/toy_controller.py", "8000"]
# pip would take minutes under emulation, so the program is the one that raftlab puts on any host.
SET_UP = """
useradd --system karaf
chmod -R a+rX /root
python3 -m venv --without-pip /opt/raftlab
ls -d /root/raftlab-*/raftlab-* > $(echo /opt/raftlab/lib/*/site-packages)/raftlab.pth
"""


@pytest.mark.slow
@pytest.mark.guests
@pytest.mark.timeout(1200)
def test_the_unit_survives_a_hang_and_restarts_a_controller_with_its_own_unit(tmp_path):
    require_guests()
    with one_guest(tmp_path, packages=PACKAGES) as shell:
        shell.guest.install(shell.login, driver_reference("pysyncobj"), shell.claim)
        shell(SET_UP)
        toy = Path(__file__).with_name("toy_controller.py").read_text()
        shell.write(COMMAND[1], toy.replace("alarm(280)", "alarm(0)"))
        process = {"command": COMMAND, "pass_env": ["TOY_TOKEN"]}
        service = Service(shell, TOY | {"process": process}, "toy_controller")
        service.install("TOY_TOKEN=secret\n")
        service.replace_watchdog("kill -STOP $WATCHDOG")
        assert service.restarts() == 1
        service.move_to_own_unit(TOY | {"systemd": {"unit": "karaf.service"}})
        service.kill_controller()
        service.hang_controller()
        assert service.runs_in_own_unit() and service.restarts() == 0
        (tmp_path / "trace.csv").write_text(service.trace())
    repairs = repair_times(tmp_path / "trace.csv")
    assert [(each.kind, each.censored) for each in repairs] == [("process", False)] * 2


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_hears_that_it_is_ready_and_then_alive(tmp_path, toy, start_watchdog, abstract):
    name = f"@raftlab-test-{os.getpid()}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + name[1:] if abstract else name)
        systemd.settimeout(60)
        environment = {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "60000"}
        start_watchdog(toy.settings(), environment=environment)
        assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


def test_a_poll_that_never_ends_counts_as_a_hang(tmp_path, toy):
    """Here it waits for a trace that cannot be written, as on a disk that has stalled."""
    http = toy.http | {"timeout": "50ms", "repair_timeout": "50ms"}
    settings = WatchdogSettings.model_validate({"http": http, "poll": "10ms"})
    watchdog = Watchdog(settings, Folder(tmp_path / "watchdog.toml"), dry_run=False)
    stalled, released = threading.Event(), threading.Event()
    controller = toy.start()
    with watchdog.running(threading.Event()):
        assert not watchdog.hung
        watchdog.listeners.append(lambda *_: (stalled.set(), released.wait(60)))
        toy.ask("POST", "/stop")
        wait_until(lambda: stalled.is_set() and watchdog.hung, "the hang to be noticed")
        released.set()
        wait_until(lambda: not watchdog.hung, "the hang to end")
    controller.kill()
    controller.wait()


HUNG_TWICE = """
import sys
from raftlab_watchdog.__main__ import main
from raftlab_watchdog.service import Watchdog
answers = [False, True, True]
Watchdog.hung = property(lambda _: answers.pop() if answers else sys.exit(0))
main()
"""


def test_a_hung_watchdog_gives_no_sign_of_life(tmp_path, toy):
    (file := tmp_path / "watchdog.toml").write_text(tomli_w.dumps({"http": toy.http}))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name := str(tmp_path / "notify"))
        environment = os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "3000"}
        command = [sys.executable, "-c", HUNG_TWICE, file]
        subprocess.run(command, env=environment, check=True, timeout=60)
        systemd.setblocking(False)
        assert [systemd.recv(100), systemd.recv(100)] == [b"READY=1", b"WATCHDOG=1"]
        with pytest.raises(BlockingIOError):
            systemd.recv(100)
