"""Chooses the SSH client: the ssh command, which alone understands all of its own files."""

import shutil
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.ssh.connection import Login
from raftlab_testbed.backends.ssh.openssh_config import SetupError
from raftlab_testbed.backends.ssh.openssh_login import OpenSshLogin
from raftlab_testbed.backends.ssh.paramiko_login import ParamikoLogin

_INSTALL = "There is no ssh command here. With one (openssh-client), raftlab logs in as it does."


def log_in(config: Path, destination: str) -> Login:
    if not shutil.which("ssh"):
        try:
            return ParamikoLogin(config, destination)
        except RaftlabError as error:
            raise type(error)(f"{error}\n{_INSTALL}") from error
    try:
        return OpenSshLogin(config, destination)
    except SetupError as refusal:
        # paramiko takes some things that ssh does not: an unknown option, a key file that others
        # may read, a $HOME that is not the account's.
        try:
            return ParamikoLogin(config, destination)
        except RaftlabError:
            raise refusal from None
