"""Runs on a remote host before anything is installed there: standard library only.

It is sent as text with every command, and must still report its version on an older Python.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import tarfile
import time
import zipfile

_IMPORTS = (
    "raftlab_watchdog.__main__",
    "raftlab_testbed.host.__main__",
    "raftlab_testbed.agent.pysyncobj_store",
)
_MAX_SWEEPS = 250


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
    _publish(draft, library)


def receive(draft: str, cache: str, count: str) -> None:
    """Unpack the `count` files of the tar stream on standard input, whole or not at all."""
    os.makedirs(os.path.dirname(draft), mode=0o700, exist_ok=True)
    shutil.rmtree(draft, ignore_errors=True)
    received = 0
    with tarfile.open(fileobj=sys.stdin.buffer, mode="r|") as stream:
        for member in stream:
            path = os.path.join(draft, "raftlab", member.name)
            os.makedirs(os.path.dirname(path), exist_ok=True)
            stream.makefile(member, path)
            os.chmod(path, member.mode)
            os.utime(path, (member.mtime, member.mtime))
            received += 1
    if received != int(count):  # tarfile takes a stream that breaks between two files as complete
        sys.exit(f"only {received} of the driver's {count} files arrived.")
    _publish(draft, cache)


def _publish(draft: str, folder: str) -> None:
    # Sync first, since a hardware fault may cut the power within seconds.
    if subprocess.call(["sync", "-f", draft], stderr=subprocess.DEVNULL):
        os.sync()
    try:
        os.rename(draft, folder)
    except OSError:
        if not os.path.isdir(folder):  # otherwise a host that shares this home installed it
            raise


def start(library: str, cache: str, run_id: str, *arguments: str) -> None:
    """`cache` is where `receive` put the driver's files, or empty."""
    environment = dict(_environment(library), RAFTLAB_RUN=run_id)
    if cache:
        environment["XDG_CACHE_HOME"] = cache
    os.execve(sys.executable, [sys.executable, "-P", "-m", *arguments], environment)


def remove(library: str, run_id: str, folder: str) -> None:
    """End the run's processes, and remove its folder."""
    _end_installers(os.path.join(folder, "draft"))
    if os.path.isdir(library):
        sys.path.insert(0, library)
        from raftlab_testbed.common import processes

        processes.kill_marked(processes.RUN_MARK, run_id)
    if os.path.isdir(folder):
        shutil.rmtree(folder)
        print("removed")


def _end_installers(draft: str) -> None:
    """An installation outlives a runner that is killed, and would go on filling the folder.

    The draft's path holds the run's id, so no other process names it.
    """
    for _ in range(_MAX_SWEEPS):
        installers = [pid for pid in os.listdir("/proc") if pid.isdigit() and _names(pid, draft)]
        if not installers:
            return
        for pid in installers:
            with contextlib.suppress(OSError):
                os.kill(int(pid), signal.SIGKILL)
        time.sleep(0.02)


def _names(pid: str, draft: str) -> bool:
    """Whether it is `install` or `receive` with that draft, or the check that `install` starts."""
    path = os.fsencode(draft)
    try:
        with open(f"/proc/{pid}/cmdline", "rb") as words, open(f"/proc/{pid}/environ", "rb") as env:
            named = words.read() + b"\0" + env.read()
    except OSError:
        return False
    return any(verb + path in named for verb in (b"install\0", b"receive\0", b"PYTHONPATH="))


def _environment(library: str) -> dict[str, str]:
    environment = dict(os.environ, PYTHONPATH=library, PYTHONNOUSERSITE="1")
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment


if __name__ == "__main__":
    globals()[sys.argv[2]](*sys.argv[3:])
