"""Linux's seccomp user notification, as far as it takes to hold a sync; see seccomp_unotify(2).

LD_PRELOAD would not reach a Go program such as etcd, and FUSE or device-mapper need privileges.
The bindings of libseccomp need a library that hosts may lack, for what is three calls here.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import platform
import re
import struct
import sys
from typing import NamedTuple

from raftlab_records.errors import RaftlabError


class _Architecture(NamedTuple):
    audit_code: int
    seccomp: int
    fsync: int
    fdatasync: int
    msync: int


_ARCHITECTURES = {
    "x86_64": _Architecture(0xC000003E, seccomp=317, fsync=74, fdatasync=75, msync=26),
    "aarch64": _Architecture(0xC00000B7, seccomp=277, fsync=82, fdatasync=83, msync=227),
}
_OLDEST_KERNEL = (5, 5)  # the first that can let a held call go on

# From linux/prctl.h, linux/seccomp.h, linux/filter.h and sys/mman.h.
_PR_SET_NO_NEW_PRIVS = 38
_SET_MODE_FILTER = 1
_FLAG_SPEC_ALLOW = 4  # without it, older kernels slow the replica down with a Spectre mitigation
_FLAG_NEW_LISTENER = 8
_FLAG_WAIT_KILLABLE_RECV = 32  # since 5.19: as in a real sync, only a fatal signal ends the wait
_RET_ALLOW, _RET_USER_NOTIF = 0x7FFF0000, 0x7FC00000
_IOCTL_RECV, _IOCTL_SEND = 0xC0502100, 0xC0182101
_NOTIFICATION_BYTES = 80
_CONTINUE = 1
_LOAD, _JUMP_IF_EQUAL, _JUMP_IF_SET, _RETURN = 0x20, 0x15, 0x45, 0x06
_NUMBER_OFFSET, _ARCHITECTURE_OFFSET, _THIRD_ARGUMENT_OFFSET = 0, 4, 32
_MS_SYNC = 4


class Sync(NamedTuple):
    """A call that waits for our word."""

    id: int
    thread: int


def intercept_syncs() -> int:
    """Stop every sync of the calling thread, and of all that it starts from now on, for good.

    Returns the descriptor on which they are announced. Once that is closed, as when this process
    dies, syncs fail with ENOSYS, so none is left waiting.
    """
    architecture = _architecture()
    instructions = _filter(architecture)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *i) for i in instructions))
    program = struct.pack("HP", len(instructions), ctypes.addressof(code))
    libc, word = ctypes.CDLL(None, use_errno=True), ctypes.c_ulong
    libc.prctl(_PR_SET_NO_NEW_PRIVS, word(1), word(0), word(0), word(0))
    for optional in (_FLAG_WAIT_KILLABLE_RECV, 0):
        flags = _FLAG_NEW_LISTENER | _FLAG_SPEC_ALLOW | optional
        listener: int = libc.syscall(
            word(architecture.seccomp), word(_SET_MODE_FILTER), word(flags), program
        )
        if listener >= 0:
            return listener
        if (number := ctypes.get_errno()) != errno.EINVAL:
            break
    cause = (
        "a sandbox or container manager already intercepts this process's calls"
        if number == errno.EBUSY
        else f"seccomp user notification was refused ({os.strerror(number)})"
    )
    raise RaftlabError(f"cannot hold syncs here: {cause}. Use another host or backend.")


def receive(listener: int) -> Sync | None:
    """The next sync, once the descriptor is readable. None if its thread has gone meanwhile."""
    notification = bytearray(_NOTIFICATION_BYTES)
    try:
        fcntl.ioctl(listener, _IOCTL_RECV, notification)
    except (FileNotFoundError, InterruptedError):
        return None
    return Sync(*struct.unpack_from("QI", notification))


def resume(listener: int, sync: Sync) -> None:
    """Let the kernel carry the sync out."""
    with contextlib.suppress(FileNotFoundError):  # it was killed while it waited
        fcntl.ioctl(listener, _IOCTL_SEND, bytearray(struct.pack("QqiI", sync.id, 0, 0, _CONTINUE)))


def _architecture() -> _Architecture:
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    found = _ARCHITECTURES.get(platform.machine()) if sys.maxsize > 2**32 else None
    if platform.system() != "Linux" or release < _OLDEST_KERNEL or found is None:
        raise RaftlabError(
            "cannot hold syncs here: that needs Linux 5.5 or newer on x86_64 or aarch64, and this "
            f"is {platform.system()} {platform.release()} on {platform.machine()}."
        )
    return found


def _filter(architecture: _Architecture) -> list[tuple[int, int, int, int]]:
    """Classic BPF: the operation, how many to skip if true and if false, and the operand.

    msync with MS_SYNC is how a memory-mapped journal, such as OpenDaylight's, is synced.
    """
    return [
        (_LOAD, 0, 0, _ARCHITECTURE_OFFSET),
        (_JUMP_IF_EQUAL, 0, 6, architecture.audit_code),
        (_LOAD, 0, 0, _NUMBER_OFFSET),
        (_JUMP_IF_EQUAL, 5, 0, architecture.fsync),
        (_JUMP_IF_EQUAL, 4, 0, architecture.fdatasync),
        (_JUMP_IF_EQUAL, 0, 2, architecture.msync),
        (_LOAD, 0, 0, _THIRD_ARGUMENT_OFFSET),
        (_JUMP_IF_SET, 1, 0, _MS_SYNC),
        (_RETURN, 0, 0, _RET_ALLOW),
        (_RETURN, 0, 0, _RET_USER_NOTIF),
    ]
