"""The runner's side of the relays: one for all hosts on this machine, or one on each."""

import threading
from collections.abc import Collection
from dataclasses import asdict
from typing import Any

from raftlab_testbed.backends.host import Host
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
        # What a relay must be told again when its host has booted.
        self._listeners: list[dict[str, Any]] = []
        self._state: dict[str, dict[str, Any]] = {"recognise": {"signatures": {}}}

    def route(self, source: str | None, target: str, port: str) -> str:
        host = self._hosts[target]
        undelayed_client = source == CLIENT and not self._point.delay_ms(source, target)
        if not self._relays or source == target or undelayed_client:
            return host.address(port)
        with self._lock:
            if (source, target, port) not in self._routes:
                number = host.call("reserve_ports", address=host.bind, names=[port])[port]
                address = self._routes[source, target, port] = f"{host.bind}:{number}"
                listener = {
                    "at": address,
                    "source": source,
                    "target": target,
                    "to": host.address(port),
                }
                self._listeners.append(listener)
                self._relays[target].call("listen", **listener)
                if source is None and (signature := self._point.driver.peer_signature):
                    known = self._state["recognise"]["signatures"]
                    self._tell_all(
                        "recognise", signatures=known | {target: signature.format(address=address)}
                    )
            return self._routes[source, target, port]

    def shape(self, shape: Shape) -> None:
        self._tell_all("shape", shape=asdict(shape))

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        moments = [
            self._hosts[name].moment(at_ms)
            for name, at_ms in self._tell_all("cut", links=list(links)).items()
        ]
        first, last = min(moments), max(moments)
        return Moment(last.at_ms, last.at_ms - first.at_ms + last.error_ms)

    def replace_relay(self, target: str, relay: Caller) -> None:
        with self._lock:
            self._relays[target] = relay
            for operation, arguments in self._state.items():
                relay.call(operation, **arguments)
            for listener in self._listeners:
                if listener["target"] == target:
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
