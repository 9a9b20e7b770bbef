"""The runner's side of the relays: one for all hosts on this machine, or one on each."""

import threading
from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any

from raftlab_testbed.backends.host import ECHO_PORT, Host
from raftlab_testbed.common.channel import Caller, ChannelLostError
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.network.base import DirectedLink, Shape

LOOPBACK = "127.0.0.1"


class RelayedNetwork:
    def __init__(self, relays: dict[str, Caller], hosts: dict[str, Host], point: Point) -> None:
        """`relays` has, for each replica, the relay in front of it. With none, all goes direct."""
        self._relays = relays
        self._hosts = hosts
        self._point = point
        self._routes: dict[tuple[str | None, str, str], str] = {}
        self._lock = threading.RLock()
        self._addressing = point.driver.peer_addressing
        # A Unix socket cannot be dialled from another host, so a message passes the relays of both.
        self._one_machine = len(set(relays.values())) == 1
        self._two_relays = self._addressing == "unix-socket" and not self._one_machine
        # What a relay must be told again when its host has booted.
        self._listeners: list[tuple[str, dict[str, Any]]] = []  # each with its host
        self._state: dict[str, dict[str, Any]] = {}
        self._senders: dict[str, str] = {}  # each replica's signature, or its source address

    def route(self, source: str | None, target: str, port: str) -> str:
        host = self._hosts[target]
        by_socket = port == "peer" and self._addressing == "unix-socket"
        undelayed_client = source == CLIENT and not (
            self._point.delay_ms(CLIENT, target) or self._point.delay_ms(target, CLIENT)
        )
        if not self._relays or undelayed_client or (source == target and not by_socket):
            return host.address(port)
        with self._lock:
            if (source, target, port) not in self._routes:
                if source and by_socket:
                    address = self._socket_route(source, target)
                else:
                    address = self._tcp_route(source, target, host.address(port))
                if self._two_relays and port == ECHO_PORT and source and source != CLIENT:
                    address = self._tcp_route(source, source, address)  # as the peers' messages go
                self._routes[source, target, port] = address
            return self._routes[source, target, port]

    def _tcp_route(self, source: str | None, target: str, destination: str) -> str:
        host = self._hosts[target]
        number = host.call("reserve_ports", address=host.bind, names=["relay"])["relay"]
        address = f"{host.bind}:{number}"
        self._listen(target, at=address, source=source, target=target, to=destination)
        by_owner = self._addressing == "owner"
        if source is None and by_owner and self._one_machine:
            if "recognise" not in self._state:
                daemons = {name: each.call("pid") for name, each in self._hosts.items()}
                self._tell_all("recognise", daemons=daemons, only_known=True)
        elif source is None:
            signature = self._point.driver.peer_signature
            self._senders[target] = signature.format(address=address) if signature else host.bind
            kind = "signatures" if signature else "addresses"
            self._tell_all("recognise", only_known=by_owner, **{kind: dict(self._senders)})
        return address

    def _socket_route(self, source: str, target: str) -> str:
        """The target's socket has the same name in every folder. Only in its own is it real."""
        file = f"{target}.raft"
        if source != target:
            near, far = (f"unix:{self._hosts[n].call('folder')}/{file}" for n in (source, target))
            if not self._two_relays:
                self._listen(target, at=near, source=source, target=target, to=far)
            else:  # the source's relay only passes it on, over a link that has no delay or cut
                across = self._tcp_route(source, target, far)
                self._listen(source, at=near, source=source, target=source, to=across)
        return f"unix:{file}"

    def _listen(self, host: str, **listener: Any) -> None:
        self._listeners.append((host, listener))
        self._relays[host].call("listen", **listener)

    def shape(self, shape: Shape) -> None:
        if self._two_relays:
            shape = replace(shape, client_transit_share=0.5)
        self._tell_all("shape", shape=asdict(shape))

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        moments = [
            self._hosts[name].moment(at_ms)
            for name, at_ms in self._tell_all("cut", links=list(links)).items()
        ]
        first, last = min(moments), max(moments)
        return Moment(last.at_ms, last.at_ms - first.at_ms + last.error_ms)

    def tap(self, link: DirectedLink | None) -> list[list[float]]:
        return [times for own in self._tell_all("tap", link=link).values() for times in own]

    def replace_relay(self, target: str, relay: Caller) -> None:
        with self._lock:
            self._relays[target] = relay
            for operation, arguments in self._state.items():
                relay.call(operation, **arguments)
            for host, listener in self._listeners:
                if host == target:
                    relay.call("listen", **listener)

    def _tell_all(self, operation: str, **arguments: Any) -> dict[str, Any]:
        replies = {}

        def tell(name: str) -> None:
            try:
                replies[name] = self._relays[name].call(operation, **arguments)
            except ChannelLostError:
                if not self._hosts[name].silenced:
                    raise

        with self._lock:
            self._state[operation] = arguments
            one_name_each = {relay: name for name, relay in self._relays.items()}.values()
            in_parallel(tell, [name for name in one_name_each if not self._hosts[name].silenced])
        return replies
