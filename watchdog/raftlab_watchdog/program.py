"""The watchdog as a program: its log, its signals and its exit."""

import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from raftlab_watchdog.reporting.systemd import Notifier
from raftlab_watchdog.service import Watchdog
from raftlab_watchdog.settings import Folder, load, secret_variables


def start_log(level: int) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log = logging.getLogger("raftlab_watchdog")
    log.addHandler(handler)
    log.setLevel(level)


def serve(file: Path, *, dry_run: bool, exit_with_stdin: bool = False) -> None:
    """Watch until SIGTERM, which is a clean exit, or Ctrl-C, which is raised."""
    start_log(logging.INFO)
    stop, systemd = threading.Event(), Notifier()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if exit_with_stdin:
        threading.Thread(target=_await_end_of_input, args=[stop], daemon=True).start()
    watchdog = Watchdog(load(file), Folder(file), dry_run=dry_run)
    # The probes have read them. Libraries start commands too, such as SSH's ProxyCommand.
    for variable in secret_variables(watchdog.settings.model_dump()):
        os.environ.pop(variable, None)
    with watchdog.running(stop):
        systemd.notify("READY=1")
        while not stop.wait(systemd.interval_s):
            if not watchdog.hung:
                systemd.notify("WATCHDOG=1")


def check(file: Path) -> bool:
    """Print what each part of the file leads to. Returns whether all of it works."""
    from raftlab_watchdog.checkup import findings

    all_ok = True
    for finding in findings(file):
        print(finding, flush=True)
        all_ok &= finding.ok
    return all_ok


def _await_end_of_input(stop: threading.Event) -> None:
    with suppress(OSError):
        while os.read(0, 4096):
            pass
    stop.set()
