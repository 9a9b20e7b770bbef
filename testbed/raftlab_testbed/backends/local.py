"""Every host is a process on this machine, on loopback, behind one relay."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from raftlab_records.progress import Progress
from raftlab_testbed.backends.base import Deployment, refuse_frame_effects, refuse_other_systems
from raftlab_testbed.backends.child import Child
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.relayed import LOOPBACK, RelayedNetwork
from raftlab_testbed.common.channel import Caller
from raftlab_testbed.disk.holder import check_kernel
from raftlab_testbed.experiment.point import CLIENT, Point


class LocalBackend:
    def __init__(self) -> None:
        self._installed: set[str] = set()

    def check(self, point: Point) -> None:
        refuse_frame_effects(point)
        refuse_other_systems(point)

    def prepare(self, point: Point, progress: Progress) -> None:
        if (driver := f"{point.reference} {point.options}") not in self._installed:
            point.driver.version()
            self._installed.add(driver)
        if point.holds_syncs:
            check_kernel()

    @contextmanager
    def deploy(self, point: Point, claim: Claim, logs: Path) -> Iterator[Deployment]:
        with ExitStack() as stack:
            stream = Child("raftlab_testbed.network.relay", claim.run_id, logs / "relay.log")
            relay = stack.enter_context(closing(Caller("the relay", stream)))
            hosts = {}
            for name in [*point.replicas, CLIENT]:
                stream = Child("raftlab_testbed.host", claim.run_id, logs / f"{name}-host.log")
                hosts[name] = stack.enter_context(
                    closing(Host(name, _address(point, name), stream))
                )
            for name in point.replicas:
                hosts[name].reserve_ports(point.driver.ports)
            yield Deployment(
                hosts, RelayedNetwork(dict.fromkeys(point.replicas, relay), hosts, point)
            )


def _address(point: Point, name: str) -> str:
    """Replicas share one address unless the relay has to tell them apart by it."""
    if name == CLIENT or point.driver.peer_addressing != "source-address":
        return LOOPBACK
    return f"127.0.0.{1 + point.replicas.index(name)}"
