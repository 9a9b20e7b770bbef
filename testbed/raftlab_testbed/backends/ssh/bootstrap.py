"""Runs on a remote host before anything is installed there: standard library only.

It is sent as text with every command, and must still report its version on an older Python.
"""

from __future__ import annotations

import importlib
import io
import json
import os
import platform
import shutil
import subprocess
import sys
import zipfile

_IMPORTS = (
    "raftlab_watchdog.__main__",
    "raftlab_testbed.host.__main__",
    "raftlab_testbed.agent.pysyncobj_store",
)


def describe(folder: str) -> None:
    folder = os.path.abspath(os.path.expanduser(folder))
    writable = os.path.isdir(folder) and os.access(folder, os.W_OK)
    facts = {
        "python": sys.version_info[:2],
        "system": platform.system(),
        "machine": platform.machine(),
        "glibc": platform.libc_ver()[1],
        "address": [*os.environ.get("SSH_CONNECTION", "").split(), "", "", ""][2],
        "folder": folder if writable else None,
        "installed": [name for name in os.listdir(folder) if _ours(folder, name)]
        if writable
        else [],
    }
    print("\n" + json.dumps(facts))


def _ours(folder: str, name: str) -> bool:
    return (
        name.startswith("raftlab-") and os.lstat(os.path.join(folder, name)).st_uid == os.getuid()
    )


def install(draft: str, library: str) -> None:
    """Unpack the zip file on standard input. `library` appears whole or not at all."""
    os.makedirs(os.path.dirname(draft), mode=0o700, exist_ok=True)
    zipfile.ZipFile(io.BytesIO(sys.stdin.buffer.read())).extractall(draft)
    # This checks that the libraries load, and compiles them before any restart is timed.
    command = [sys.executable, "-P", "-c", "import " + ", ".join(_IMPORTS)]
    if subprocess.call(command, env=_environment(draft)):
        sys.exit(1)
    _sync(draft)
    try:
        os.rename(draft, library)
    except OSError:
        if not os.path.isdir(library):  # otherwise a host that shares this home installed it
            raise


def _sync(folder: str) -> None:
    """A hardware fault may cut the power within seconds."""
    if subprocess.call(["sync", "-f", folder], stderr=subprocess.DEVNULL):
        os.sync()


def start(library: str, run_id: str, *arguments: str) -> None:
    environment = dict(_environment(library), RAFTLAB_RUN=run_id)
    os.execve(sys.executable, [sys.executable, "-P", "-m", *arguments], environment)


def remove(library: str, run_id: str, folder: str) -> None:
    """End the run's processes, and remove its folder."""
    if os.path.isdir(library):
        sys.path.insert(0, library)
        try:
            processes = importlib.import_module("raftlab_testbed.common.processes")
        except ImportError:  # the library is the one that the first release installed
            processes = importlib.import_module("raftlab_testbed.processes")
        processes.kill_marked(processes.RUN_MARK, run_id)
    if os.path.isdir(folder):
        shutil.rmtree(folder)
        print("removed")


def _environment(library: str) -> dict[str, str]:
    environment = dict(os.environ, PYTHONPATH=library, PYTHONNOUSERSITE="1")
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment


if __name__ == "__main__":
    globals()[sys.argv[2]](*sys.argv[3:])
