"""The runner's view of a network that goes through Open vSwitch, for containers and guests."""

from collections.abc import Collection
from dataclasses import asdict

from raftlab_testbed.backends.host import ECHO_PORT, Host
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.network.addresses import ip_of
from raftlab_testbed.network.base import DirectedLink, Shape

_FIRST_PORT = 7000


class Addressing:
    """Every host has a network stack of its own, so all use the same ports."""

    def __init__(self, point: Point) -> None:
        names = [*point.driver.ports, ECHO_PORT]
        self.ports = {name: _FIRST_PORT + number for number, name in enumerate(names)}

    def route(self, source: str | None, target: str, port: str) -> str:
        return f"{ip_of(target)}:{self.ports[port]}"


class SwitchedNetwork(Addressing):
    def __init__(self, point: Point, switch: Host) -> None:
        super().__init__(point)
        self._switch = switch

    def shape(self, shape: Shape) -> None:
        self._switch.call("shape", shape=asdict(shape))

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        return self._switch.moment(self._switch.call("cut", links=list(links)))

    def tap(self, link: DirectedLink | None) -> list[list[float]]:
        return list(self._switch.call("tap", link=link))
