"""The watchdog as a program: its log, its signals and its exit."""

import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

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
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if exit_with_stdin:
        threading.Thread(target=_await_end_of_input, args=[stop], daemon=True).start()
    watchdog = Watchdog(load(file), Folder(file), dry_run=dry_run)
    # The probes have read them. Libraries start commands too, such as SSH's ProxyCommand.
    for variable in secret_variables(watchdog.settings.model_dump()):
        os.environ.pop(variable, None)
    with watchdog.running(stop):
        stop.wait()


def _await_end_of_input(stop: threading.Event) -> None:
    with suppress(OSError):
        while os.read(0, 4096):
            pass
    stop.set()
