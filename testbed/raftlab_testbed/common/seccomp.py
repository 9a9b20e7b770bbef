"""Linux's seccomp user notification, to stop a sync or a listen(); see seccomp_unotify(2).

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
import socket
import struct
import sys
from pathlib import Path
from typing import NamedTuple


class UnavailableError(Exception):
    """This machine cannot intercept calls. The text says why, as a clause."""


class _Architecture(NamedTuple):
    audit_code: int
    seccomp: int
    fsync: int
    fdatasync: int
    msync: int
    socket: int
    listen: int


_ARCHITECTURES = {
    "x86_64": _Architecture(
        0xC000003E, seccomp=317, fsync=74, fdatasync=75, msync=26, socket=41, listen=50
    ),
    "aarch64": _Architecture(
        0xC00000B7, seccomp=277, fsync=82, fdatasync=83, msync=227, socket=198, listen=201
    ),
}
_PIDFD_GETFD = 438  # on every architecture
_OLDEST_KERNEL = (5, 5)  # the first that can let a held call go on

# From linux/prctl.h, linux/seccomp.h, linux/filter.h and sys/mman.h.
_PR_SET_NO_NEW_PRIVS = 38
_SET_MODE_FILTER = 1
_FLAG_SPEC_ALLOW = 4  # without it, older kernels slow the replica down with a Spectre mitigation
_FLAG_NEW_LISTENER = 8
_FLAG_WAIT_KILLABLE_RECV = 32  # since 5.19: as in a real sync, only a fatal signal ends the wait
_RET_ALLOW, _RET_USER_NOTIF, _RET_ERRNO = 0x7FFF0000, 0x7FC00000, 0x00050000
_IOCTL_RECV, _IOCTL_SEND = 0xC0502100, 0xC0182101
_NOTIFICATION = struct.Struct("QIIi12xi44x")  # id, thread, flags, the call and its first argument
_CONTINUE = 1
_LOAD, _JUMP_IF_EQUAL, _JUMP_IF_SET, _RETURN = 0x20, 0x15, 0x45, 0x06
_NUMBER_OFFSET, _ARCHITECTURE_OFFSET, _THIRD_ARGUMENT_OFFSET = 0, 4, 32
_MS_SYNC = 4
_MPTCP = 262

# Of classic BPF: the operation, how many to skip if true and if false, and the operand.
_Instruction = tuple[int, int, int, int]


class Call(NamedTuple):
    """A call that waits for our word. `descriptor` is its file or socket, in its own process."""

    id: int
    thread: int
    is_listen: bool
    descriptor: int


def intercept(*, syncs: bool, listens: bool) -> int:
    """Stop these calls of the calling thread, and of all that it starts from now on, for good.

    Returns the descriptor on which they are announced, of which a thread can have only one. Once
    that is closed, as when this process dies, the calls fail with ENOSYS, so none is left waiting.
    """
    architecture = _architecture()
    instructions = _filter(architecture, syncs, listens)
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
    raise UnavailableError(
        "a sandbox or container manager already intercepts this process's calls"
        if number == errno.EBUSY
        else f"seccomp user notification was refused ({os.strerror(number)})"
    )


def receive(listener: int) -> Call | None:
    """The next call, once the descriptor is readable. None if its thread has gone meanwhile."""
    notification = bytearray(_NOTIFICATION.size)
    try:
        fcntl.ioctl(listener, _IOCTL_RECV, notification)
    except (FileNotFoundError, InterruptedError):
        return None
    identity, thread, _, number, descriptor = _NOTIFICATION.unpack(notification)
    return Call(identity, thread, number == _ARCHITECTURES[platform.machine()].listen, descriptor)


def resume(listener: int, call: Call, error: int = 0) -> None:
    """Let the kernel carry the call out, or have it fail with the number `error`."""
    response = struct.pack("QqiI", call.id, 0, -error, 0 if error else _CONTINUE)
    with contextlib.suppress(FileNotFoundError):  # it was killed while it waited
        fcntl.ioctl(listener, _IOCTL_SEND, bytearray(response))


def socket_of(call: Call) -> socket.socket:
    """A copy of the socket of a listen(). That takes Linux 5.6, and the right to trace it."""
    status = Path(f"/proc/{call.thread}/status").read_bytes()
    process = os.pidfd_open(int(status.partition(b"\nTgid:")[2].split()[0]))
    try:
        arguments = map(ctypes.c_long, (_PIDFD_GETFD, process, call.descriptor, 0))
        if (copy := ctypes.CDLL(None, use_errno=True).syscall(*arguments)) < 0:
            raise OSError(ctypes.get_errno(), f"pidfd_getfd: {os.strerror(ctypes.get_errno())}")
    finally:
        os.close(process)
    return socket.socket(fileno=copy)


def _architecture() -> _Architecture:
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    found = _ARCHITECTURES.get(platform.machine()) if sys.maxsize > 2**32 else None
    if platform.system() != "Linux" or release < _OLDEST_KERNEL or found is None:
        raise UnavailableError(
            "that needs Linux 5.5 or newer on x86_64 or aarch64, and this "
            f"is {platform.system()} {platform.release()} on {platform.machine()}"
        )
    return found


def _filter(architecture: _Architecture, syncs: bool, listens: bool) -> list[_Instruction]:
    allow, announce = (_RETURN, 0, 0, _RET_ALLOW), (_RETURN, 0, 0, _RET_USER_NOTIF)
    load_third = (_LOAD, 0, 0, _THIRD_ARGUMENT_OFFSET)
    rules: dict[int, list[_Instruction]] = {}
    if syncs:
        rules[architecture.fsync] = rules[architecture.fdatasync] = [announce]
        # This is how a memory-mapped journal, such as OpenDaylight's, is synced.
        rules[architecture.msync] = [load_third, (_JUMP_IF_SET, 0, 1, _MS_SYNC), announce, allow]
    if listens:
        rules[architecture.listen] = [announce]
        # Go listens with Multipath TCP unless the kernel lacks it, and such a socket does not
        # take all of TCP's options.
        lacking = (_RETURN, 0, 0, _RET_ERRNO | errno.EPROTONOSUPPORT)
        rules[architecture.socket] = [load_third, (_JUMP_IF_EQUAL, 0, 1, _MPTCP), lacking, allow]
    program = [
        (_LOAD, 0, 0, _ARCHITECTURE_OFFSET),
        (_JUMP_IF_EQUAL, 1, 0, architecture.audit_code),
        allow,
        (_LOAD, 0, 0, _NUMBER_OFFSET),
    ]
    for number, rule in rules.items():
        program += [(_JUMP_IF_EQUAL, 0, len(rule), number), *rule]
    return [*program, allow]
