"""Asks the ssh command what its configuration says about a host."""

import contextlib
import os
import pwd
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.ssh.connection import CONNECT_SECONDS, MAX_HOPS, RefusedError
from raftlab_testbed.common.tools import run_tool


class SetupError(RefusedError):
    """ssh cannot log in with the files that it was given."""


def ssh_command(config: Path) -> list[str]:
    """-F also switches off /etc/ssh/ssh_config, so the usual file is left for ssh to find."""
    with contextlib.suppress(KeyError):
        if config == Path(pwd.getpwuid(os.getuid()).pw_dir, ".ssh", "config"):
            return ["ssh"]
    return ["ssh", "-F", str(config) if os.path.exists(config) else os.devnull]


def resolve(ssh: list[str], destination: str) -> dict[str, str]:
    """The options that ssh would use, by their names in lower case."""
    hop = options = _options(ssh, destination)
    # ssh notices only a host that jumps through itself. In a longer circle it forks without end.
    for _ in range(MAX_HOPS + 1):
        if "proxyjump" not in hop:
            return options
        first = hop["proxyjump"].partition(",")[0].removeprefix("ssh://")
        user, at, place = first.rpartition("@")
        host, colon, port = place.rpartition(":")
        if not (colon and port.isdigit()):
            host, port = place, ""
        hop = _options([*ssh, *(["-p", port] if port else [])], user + at + host.strip("[]"))
    raise RefusedError(f"{destination}: its ProxyJump goes round in a circle.")


def last_lines(text: str) -> str:
    return " ".join([line.strip() for line in text.splitlines() if line.strip()][-3:])


def _options(ssh: list[str], destination: str) -> dict[str, str]:
    try:
        done = run_tool([*ssh, "-G", "-T", "--", destination], CONNECT_SECONDS)
    except RaftlabError as error:
        raise SetupError(f"{destination}: {error}") from error
    if done.returncode:
        raise SetupError(f"{destination}: ssh refuses its configuration: {last_lines(done.stderr)}")
    return dict(line.partition(" ")[::2] for line in done.stdout.splitlines())
