"""The interface of a backend, and of the replicas that it gives the runner."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from raftlab_records.errors import InputError
from raftlab_records.faults import FaultName
from raftlab_records.progress import Progress
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.network.base import Network


class Member(Protocol):
    """One replica as the runner commands it: how each kind of fault is caused, and undone."""

    def start(self) -> None: ...

    def will_not_start(self) -> bool: ...

    def fail(self, kind: FaultName) -> Moment:
        """Cause a fault of a kind that neither cuts links nor holds syncs."""

    def finish_stop(self) -> bool:
        """Wait until a replica that was asked to stop is gone. False if it had to be killed."""

    def restart(self, kind: FaultName) -> None:
        """Undo a fault of a kind that ends with a restart."""

    def thaw(self) -> Moment: ...

    def reboot(self, discard_state: bool) -> None:
        """The last resort for a replica that did not recover, so that the case can go on."""

    def cpu_ms(self) -> float | None: ...

    def flush(self) -> None:
        """Receive what it has logged so far."""

    def log_tail(self) -> str: ...


@dataclass(frozen=True)
class Deployment:
    hosts: dict[str, Host]  # each replica's by its name, and "client"
    network: Network
    versions: dict[str, str] = field(default_factory=dict)
    external_members: dict[str, Member] = field(default_factory=dict)  # not started by us
    real_machines: bool = False  # if so, injected delay adds to that of real links
    cuts_power: bool = False  # a hardware fault is known to lose what a host had not synced
    flags: list[str] = field(default_factory=list)  # how the backend distorts this case's timings


class Backend(Protocol):
    def check(self, point: Point) -> None:
        """Raise InputError, starting with the key, for settings that cannot work here."""

    def prepare(self, point: Point, progress: Progress) -> None:
        """Before the run directory is made: find or build what the case needs, or say why not."""

    def deploy(self, point: Point, claim: Claim, logs: Path) -> AbstractContextManager[Deployment]:
        """Yields connected hosts with no replica running yet, and then removes all that it made."""


def refuse_other_systems(point: Point) -> None:
    if point.settings.cluster.backend not in (system := point.system).backends:
        raise InputError(
            f"cluster.raft: {system.name} runs on {' and '.join(system.backends)}."
            + " For your own, use `raftlab inject`." * system.in_karaf
        )


def refuse_frame_effects(point: Point) -> None:
    """For the backends whose network is a TCP relay."""
    network = point.settings.network
    for key, wanted in (("loss", network.loss), ("reorder", network.reorder)):
        if wanted:
            raise InputError(
                f"network.{key}: the {point.settings.cluster.backend} backend relays TCP streams "
                'and sees no frames. Use backend = "docker".'
            )
