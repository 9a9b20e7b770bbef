"""Brings back a remote machine that a hardware fault has switched off."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.backends.ssh.connection import Login, RefusedError
from raftlab_testbed.backends.ssh.login import log_in
from raftlab_testbed.backends.user_command import run_user_command

_BOOT_POLL_SECONDS = 0.25


def await_login(name: str, login: Callable[[], Login], limit_ms: float) -> Login:
    deadline_ms = now_ms() + limit_ms
    while True:
        try:
            return login()
        except RaftlabError as error:
            if isinstance(error, RefusedError) or now_ms() > deadline_ms:
                raise RaftlabError(f"{name} did not come back: {error}") from error
            time.sleep(_BOOT_POLL_SECONDS)


def power_on_leftover(run_id: str, note: dict[str, Any]) -> list[str]:
    """A host that answers is left alone: someone may have switched it on since."""
    host = note["host"]
    login = partial(log_in, Path(note["config"]), host)
    try:
        login().close()
    except RaftlabError:
        run_user_command(note["power_on"], Path(note["folder"]))
        await_login(host, login, note["boot_ms"]).close()
        return [f"the hardware fault of {host}, which is on again"]
    return []
