"""A TCP relay that delays each direction of each link. It needs no privilege.

Replicas dial the relay in place of their peers. It sees byte streams, not frames, so it cannot
lose or reorder anything. A cut link keeps its bytes until it is healed, as TCP would.
"""

import contextlib
import heapq
import itertools
import os
import select
import selectors
import socket
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from raftlab_records.machine import now_ms
from raftlab_testbed.common.channel import Server
from raftlab_testbed.common.ports import allow_many_sockets
from raftlab_testbed.network.base import UNKNOWN_SOURCE, DirectedLink, Shape, Shaper, Tap
from raftlab_testbed.network.endpoints import listen_at, start_dialling
from raftlab_testbed.network.firewall import Firewall
from raftlab_testbed.network.owners import Endpoint, Owners

_READ_BYTES = 2**16
_MAX_CHUNKS = 4096  # held for one direction before the sender is made to wait
_RETRY_MS = 1.0
_SO_TIMESTAMP = 29
_TIMEVAL = struct.Struct("ll")
_LONGEST_UNREAD_MS = 100


@dataclass
class _Route:
    source: str
    target: str
    destination: str


@dataclass(eq=False)
class _Flow:
    """One direction of one connection."""

    inlet: socket.socket
    outlet: socket.socket
    link: DirectedLink
    dialled_ms: float | None = None  # until the first bytes come
    chunks: deque[tuple[float, bytes]] = field(default_factory=deque)  # b"" marks the close
    earliest_ms: float = 0.0
    reading: bool = False
    ended: bool = False
    back: "_Flow" = field(init=False)


def _receive(inlet: socket.socket) -> tuple[bytes, float]:
    """Read bytes, and when they arrived. We may be busy, so the kernel's timestamp is used."""
    data, stamps, _, _ = inlet.recvmsg(_READ_BYTES, 64)
    for _, _, stamp in stamps:
        seconds, microseconds = _TIMEVAL.unpack_from(stamp)
        unread_ms = (time.time() - seconds) * 1000 - microseconds / 1000
        if 0 < unread_ms < _LONGEST_UNREAD_MS:  # otherwise the wall clock was set
            return data, now_ms() - unread_ms
    return data, now_ms()


def _set_options(end: socket.socket) -> None:
    end.setblocking(False)
    with contextlib.suppress(OSError):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if sys.platform == "linux":
            end.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)


class Relay:
    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._lock = threading.Lock()
        self._due: list[tuple[float, int, _Flow]] = []
        self._order = itertools.count()
        self._shaper = Shaper(Shape())
        self._cut: set[DirectedLink] = set()
        self._held: set[_Flow] = set()
        self._signatures: dict[str, str] = {}
        self._replicas_by_ip: dict[str, str] = {}
        self._owners: Owners | None = None
        self._naming = ThreadPoolExecutor(1)  # so that a search holds up no other link
        self._only_known = False
        self._tap = Tap()
        self._firewall: Firewall | None = None
        self._alarm, self._wake = socket.socketpair()
        self._selector.register(self._alarm, selectors.EVENT_READ)

    def admit_only(self, addresses: list[str]) -> None:
        """Close the ports that are opened from now on to every other address."""
        self._firewall = Firewall(addresses)

    def listen(self, at: str, source: str | None, target: str, to: str) -> None:
        """Forward connections from `at` to `to`. With no `source`, see recognise()."""
        listener = listen_at(at, self._firewall)
        listener.setblocking(False)
        route = _Route(source or UNKNOWN_SOURCE, target, to)
        with self._changing():
            self._selector.register(listener, selectors.EVENT_READ, route)

    def recognise(
        self,
        signatures: dict[str, str] | None = None,
        addresses: dict[str, str] | None = None,
        daemons: dict[str, int] | None = None,
        only_known: bool = False,
    ) -> None:
        """How to tell who dialled a shared address: by its first bytes, IP address or process.

        With `only_known`, any other is hung up on, since it would get the wrong delay and no cut.
        """
        self._owners, self._only_known = Owners(daemons) if daemons else None, only_known
        self._signatures = signatures or {}
        self._replicas_by_ip = {ip: name for name, ip in (addresses or {}).items()}

    def tap(self, link: list[str] | None) -> list[list[float]]:
        return self._tap.move(link)

    def shape(self, shape: dict[str, Any]) -> None:
        self._shaper = Shaper(Shape(**shape))

    def cut(self, links: list[list[str]]) -> float:
        with self._changing():
            self._cut = {(source, target) for source, target in links}
            while self._held:
                self._schedule(self._held.pop(), now_ms())
            return now_ms()

    def run(self) -> None:
        while True:
            wait = max(0.0, self._due[0][0] - now_ms()) / 1000 if self._due else None
            # The selector's own wait counts in whole milliseconds; select() does not.
            ready, _, _ = select.select([self._selector], [], [], wait)
            with self._lock:
                for key, _ in self._selector.select(0) if ready else ():
                    if key.data is None:
                        self._alarm.recv(_READ_BYTES)
                    elif isinstance(key.data, _Route):
                        self._accept(key.fileobj, key.data)
                    else:
                        self._read(key.data)
                while self._due and self._due[0][0] <= now_ms():
                    self._deliver(heapq.heappop(self._due)[2])

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self._lock:
            yield
        self._wake.send(b".")

    def _accept(self, listener: Any, route: _Route) -> None:
        try:
            near, origin = listener.accept()
        except OSError:
            return
        _set_options(near)
        if route.source != UNKNOWN_SOURCE:
            self._connect(near, route, route.source, now_ms())
        elif self._owners:
            self._naming.submit(self._connect_by_owner, near, route, origin, now_ms())
        else:
            self._connect(near, route, self._replicas_by_ip.get(origin[0]), now_ms())

    def _connect_by_owner(
        self, near: socket.socket, route: _Route, origin: Endpoint, dialled_ms: float
    ) -> None:
        assert self._owners
        source = None
        try:
            source = self._owners.of(origin, near.getsockname())
        finally:
            with self._changing():
                self._connect(near, route, source, dialled_ms)

    def _connect(
        self, near: socket.socket, route: _Route, source: str | None, dialled_ms: float
    ) -> None:
        if source is None and self._only_known:
            print(f"Hung up on a connection to {route.target} from no replica.", file=sys.stderr)
            near.close()
            return
        source, far = source or UNKNOWN_SOURCE, start_dialling(route.destination)
        _set_options(far)
        out = _Flow(near, far, (source, route.target), dialled_ms=dialled_ms)
        back = _Flow(far, near, (route.target, source))
        out.back, back.back = back, out
        self._set_reading(out, True)
        self._set_reading(back, True)

    def _read(self, flow: _Flow) -> None:
        try:
            data, arrived_ms = _receive(flow.inlet)
        except BlockingIOError:
            return
        except OSError:
            data, arrived_ms = b"", now_ms()
        if flow.link[0] == UNKNOWN_SOURCE:
            self._name_source(flow, data)
        if flow.link == self._tap.link:
            self._tap.note(flow, arrived_ms)
        if flow.dialled_ms is not None:
            # On a real link, the first bytes wait for the handshake's round trip.
            handshake_ms = sum(map(self._shaper.mean_hold_ms, (flow.link, flow.back.link)))
            arrived_ms = max(arrived_ms, flow.dialled_ms + handshake_ms)
            flow.dialled_ms = None
        due_ms = arrived_ms + self._shaper.hold_ms(flow.link, arrived_ms)
        flow.earliest_ms = max(flow.earliest_ms, due_ms)
        flow.chunks.append((flow.earliest_ms, data))
        flow.ended = not data
        self._set_reading(flow, len(flow.chunks) < _MAX_CHUNKS)
        if len(flow.chunks) == 1:
            self._schedule(flow, flow.earliest_ms)

    def _name_source(self, flow: _Flow, data: bytes) -> None:
        for source, signature in self._signatures.items():
            if signature.encode() in data:
                flow.link, flow.back.link = (source, flow.link[1]), (flow.link[1], source)

    def _deliver(self, flow: _Flow) -> None:
        if flow.link in self._cut:
            self._held.add(flow)
            return
        while flow.chunks and flow.chunks[0][0] <= now_ms():
            due_ms, data = flow.chunks.popleft()
            if not data:
                self._close(flow)
                return
            try:
                sent = flow.outlet.send(data)
            except BlockingIOError:
                sent = 0
            except OSError:
                continue  # the reverse flow will read the close, and forward it after its delay
            if sent < len(data):
                flow.chunks.appendleft((due_ms, data[sent:]))
                self._schedule(flow, now_ms() + _RETRY_MS)
                return
        self._set_reading(flow, True)
        if flow.chunks:
            self._schedule(flow, flow.chunks[0][0])

    def _close(self, flow: _Flow) -> None:
        for direction in (flow, flow.back):
            direction.ended = True
            direction.chunks.clear()
            self._set_reading(direction, False)
            direction.inlet.close()

    def _set_reading(self, flow: _Flow, wanted: bool) -> None:
        wanted = wanted and not flow.ended
        if wanted and not flow.reading:
            self._selector.register(flow.inlet, selectors.EVENT_READ, flow)
        elif flow.reading and not wanted:
            self._selector.unregister(flow.inlet)
        flow.reading = wanted

    def _schedule(self, flow: _Flow, due_ms: float) -> None:
        heapq.heappush(self._due, (due_ms, next(self._order), flow))


def main() -> None:
    allow_many_sockets()
    server, relay = Server(), Relay()

    def serve() -> None:
        server.serve(relay)
        os._exit(0)

    threading.Thread(target=serve, daemon=True).start()
    relay.run()


if __name__ == "__main__":
    main()
