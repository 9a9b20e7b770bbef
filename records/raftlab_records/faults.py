"""The kinds of fault: what each does to a replica, what it needs, and how it ends.

Settings, stored rows and JSON hold a kind's name. Code asks `fault_kind(name)` for the property
that it cares about, so a new kind needs no new branch outside the injector and the simulator.
"""

from dataclasses import dataclass
from typing import Literal

FaultName = Literal[
    "bundle", "process", "hardware", "pause", "partition", "disk", "stop", "link", "replace"
]
FaultOrMixture = Literal[FaultName, "mixed"]
PartitionStyle = Literal["isolate", "split", "one-way"]
ScheduleName = Literal["trials", "burst", "poisson", "rolling"]


@dataclass(frozen=True)
class FaultKind:
    """One kind of fault, or a mixture. A mixture has the properties that all its members share.

    Attributes:
        name: As `kind` in a [[faults]] table.
        restart_cost: If the fault ends with a restart of the RAFT component, the calibrated cost
            that times it. Otherwise the replica keeps its memory, and goes on once it is released.
        is_crash: It is one of the paper's failures, which have a rate and a repair time in service.
        watched: A watchdog repairs it, if there is one. Other faults last for `down_for`.
        graceful: The replica stops in good order, so a leader may hand over.
        keeps_process: Only the bundle stops. It starts again quickly, but a watchdog has to poll
            to find it stopped, whereas it sees a process end at once.
        ends_host: The host dies with its watchdog. A remote one closes no connection, so a client
            notices only when its attempt times out.
        freezes: The process stands still, with its connections open.
        cuts_links: The network causes it, between all the victims of a trial and the rest at once.
        holds_syncs: The replica's host holds its syncs, and lets them go after `down_for`. A leader
            may stay in office meanwhile, or be deposed after it has answered a client.
        stops_cleanly: The server is asked to end, so a leader may hand over. Its watchdog ends too.
        one_link: Of the victim's links, only the one to a single peer is cut, or slowed.
        replaces: The member is removed from the cluster, and an empty one joins in its place.
        mixes: The kinds of a mixture, which come with equal chance.
    """

    name: str
    restart_cost: str = ""
    is_crash: bool = False
    watched: bool = False
    graceful: bool = False
    keeps_process: bool = False
    ends_host: bool = False
    freezes: bool = False
    cuts_links: bool = False
    holds_syncs: bool = False
    stops_cleanly: bool = False
    one_link: bool = False
    replaces: bool = False
    mixes: tuple["FaultKind", ...] = ()

    @property
    def members(self) -> tuple["FaultKind", ...]:
        """The kinds that can occur: those of a mixture, or else this one."""
        return self.mixes or (self,)

    @property
    def restarts(self) -> bool:
        return all(kind.restart_cost for kind in self.members)

    @property
    def cuts_off(self) -> bool:
        """Whether the replica lives on, but its peers hear nothing from it."""
        return self.freezes or (self.cuts_links and not self.one_link)

    @property
    def is_maintenance(self) -> bool:
        return self.stops_cleanly or self.replaces

    @property
    def deposes_late(self) -> bool:
        """Whether a leader that it hits may go on serving, and lose office only later."""
        return self.holds_syncs or self.one_link

    @property
    def stall_cause(self) -> Literal["disk", "pause"] | None:
        """The stalls in service that Poisson faults of this kind stand for, if any."""
        return "disk" if self.holds_syncs else "pause" if self.freezes else None

    @property
    def needs_bundle(self) -> bool:
        """Whether the system must have a RAFT component that stops inside its process."""
        return any(kind.keeps_process for kind in self.members)

    @property
    def needs_power_switch(self) -> bool:
        """Whether the backend must be able to switch a host off and on."""
        return any(kind.ends_host for kind in self.members)


SINGLE_KINDS = (
    FaultKind(
        "bundle", "bundle_restart", is_crash=True, watched=True, graceful=True, keeps_process=True
    ),
    FaultKind("process", "process_restart", is_crash=True, watched=True),
    FaultKind("hardware", "hardware_restart", is_crash=True, ends_host=True),
    FaultKind("pause", freezes=True),
    FaultKind("partition", cuts_links=True),
    FaultKind("disk", holds_syncs=True),
    FaultKind("stop", "hardware_restart", stops_cleanly=True),
    FaultKind("link", cuts_links=True, one_link=True),
    FaultKind("replace", "hardware_restart", replaces=True),
)
_MIXED = FaultKind("mixed", is_crash=True, mixes=tuple(k for k in SINGLE_KINDS if k.is_crash))

FAULT_KINDS = {kind.name: kind for kind in (*SINGLE_KINDS, _MIXED)}
CRASHES = tuple(kind.name for kind in SINGLE_KINDS if kind.is_crash)
WATCHED_CRASHES = tuple(kind.name for kind in SINGLE_KINDS if kind.is_crash and kind.watched)
RESTARTING = tuple(kind.name for kind in SINGLE_KINDS if kind.restarts and not kind.replaces)
"""The kinds after which the same member starts again, with its log."""


def fault_kind(name: str) -> FaultKind:
    """The definition of `name`. An unknown name has no property, and no model covers it."""
    return FAULT_KINDS.get(name) or FaultKind(name)
