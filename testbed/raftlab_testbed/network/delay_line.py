"""Delays Ethernet frames in user space, as netem would in the kernel.

The usual way to delay a link is the netem queueing discipline (tc-netem(8)). It needs a kernel
module that many virtual machines and CI hosts lack, and that a container cannot load. So the
bridge's flows send each frame to a TAP device (the kernel's Documentation/networking/tuntap.rst).
This loop reads it there, keeps it in a heap until it is due, and writes it to the target's veth
through a packet socket (packet(7)), which spares it a second trip through Open vSwitch.

Jitter keeps the order of a link's frames unless reordering was asked for, since TCP takes
reordered segments for lost ones. Linux only.
"""

import contextlib
import fcntl
import heapq
import itertools
import os
import select
import socket
import struct
from collections.abc import Collection, Sequence

from raftlab_records.machine import now_ms
from raftlab_testbed.network.addresses import mac_of
from raftlab_testbed.network.base import DirectedLink, Shape, Shaper, Tap

TAP = "delay"

_TUNSETIFF, _IFF_TAP, _IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
_FRAME_BYTES = 2048
_READS_BETWEEN_SENDS = 8
_MAX_FRAMES = 100_000


def _mac_bytes(host: str) -> bytes:
    return bytes.fromhex(mac_of(host).replace(":", ""))


def _ports_of_data(frame: bytes) -> bytes | None:
    """Those of a TCP segment over IPv4 that carries data, and not only an acknowledgement."""
    packet = frame[14:]
    if frame[12:14] != b"\x08\x00" or len(packet) < 40 or packet[9] != socket.IPPROTO_TCP:
        return None
    segment = packet[4 * (packet[0] & 15) : int.from_bytes(packet[2:4])]
    return segment[:4] if len(segment) > 20 and len(segment) > 4 * (segment[12] >> 4) else None


class DelayLine:
    def __init__(self, hosts: Sequence[str]) -> None:
        self._tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(self._tap, _TUNSETIFF, struct.pack("16sH", TAP.encode(), _IFF_TAP | _IFF_NO_PI))
        self._links = {
            _mac_bytes(target) + _mac_bytes(source): (source, target)
            for source, target in itertools.permutations(hosts, 2)
        }
        self._wires: dict[str, socket.socket] = {}
        self._held: list[tuple[float, int, str, bytes]] = []
        self._order = itertools.count()
        self._last_due_ms: dict[DirectedLink, float] = {}
        self._shaper = Shaper(Shape())
        self.dropping: Collection[DirectedLink] = ()
        self.listener = Tap()

    def shape(self, shape: Shape) -> None:
        self._shaper = Shaper(shape)

    def attach(self, host: str) -> None:
        """Deliver to the interface that is named after the host."""
        wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        wire.bind((host, 0))
        wire.setblocking(False)
        old, self._wires[host] = self._wires.get(host), wire
        if old:
            old.close()

    def run(self) -> None:
        held = self._held
        while True:
            wait = max(0.0, held[0][0] - now_ms()) / 1000 if held else None
            if select.select([self._tap], [], [], wait)[0]:
                with contextlib.suppress(BlockingIOError):
                    for _ in range(_READS_BETWEEN_SENDS):
                        self._hold(os.read(self._tap, _FRAME_BYTES))
            while held and held[0][0] <= now_ms():
                _, _, target, frame = heapq.heappop(held)
                with contextlib.suppress(OSError, KeyError):  # the target is powered off
                    self._wires[target].send(frame)

    def _hold(self, frame: bytes) -> None:
        arrived_ms, shaper = now_ms(), self._shaper
        link = self._links.get(frame[:12])
        if not link or link in self.dropping or shaper.lost(link) or len(self._held) > _MAX_FRAMES:
            return
        if link == self.listener.link and (ports := _ports_of_data(frame)):
            self.listener.note(ports, arrived_ms)
        due_ms = arrived_ms + shaper.hold_ms(link, arrived_ms)
        if not shaper.shape.reorder:
            due_ms = self._last_due_ms[link] = max(due_ms, self._last_due_ms.get(link, 0.0))
        heapq.heappush(self._held, (due_ms, next(self._order), link[1], frame))
