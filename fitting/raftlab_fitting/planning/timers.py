"""The timers that each system can run, its defaults, and those that a plan tries and advises."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.profile import STOCK_DETECTOR, profile_of
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError

_LADDER_MS = (150, 250, 500, 750, 1000, 1500, 2500, 5000)
# With the stock heartbeat and detector, each gave a real cluster one election for each kill, and
# outlived a pause of a survivor. docs/opendaylight.md has the figures. Add none that was not run.
_OPENDAYLIGHT_LADDER_MS = (3000, 10_000)
_FACTORS = (1 / 4, 1 / 2, 1, 2, 4)  # of the calibrated timers, for a system that is not known
_ETCD_TICKS = (10, 9, 8, 7, 6, 5)  # etcd advises ten heartbeats in a timeout, and needs five
_DETECTOR_FIELDS = ("detector_ms", "detector_period_ms", "detector_check_ms")


@dataclass(frozen=True, order=True)
class Timers:
    """In milliseconds. `detector` has OpenDaylight's [driver.failure_detector], if it is set."""

    low: float
    high: float
    heartbeat: float
    detector: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, cluster: Cluster) -> "Timers":
        return cls(*cluster.election_ms, cluster.heartbeat_ms)

    @property
    def driver_options(self) -> dict[str, Any]:
        return {"failure_detector": dict(self.detector)} if self.detector else {}

    def set_in(self, cluster: Cluster) -> Cluster:
        profile, tick = cluster.profile, min(cluster.tick_ms, self.heartbeat)
        if cluster.raft_profile.counts_ticks:
            tick = self.heartbeat
        if self.detector:
            old, new = cluster.raft_profile, profile_of("opendaylight", self.driver_options)
            changes: dict[str, Any] = {name: getattr(new, name) for name in _DETECTOR_FIELDS}
            downs_ms = old.downs_minority_after_ms + new.detector_ms - old.detector_ms
            profile = replace(old, downs_minority_after_ms=downs_ms, **changes)
        return replace(
            cluster,
            election_ms=(self.low, self.high),
            heartbeat_ms=self.heartbeat,
            tick_ms=tick,
            profile=profile,
        )


_DEFAULTS: Mapping[str, Timers] = {
    "etcd": Timers(1000, 2000, 100),
    "ovsdb": Timers(1000, 2000, 333),
    "opendaylight": Timers(10_000, 10_100, 500),
    "pysyncobj": Timers(400, 1400, 100),
    "karaf": Timers(400, 1400, 100),
}


def default_timers(cluster: Cluster) -> Timers:
    """Those that the system ships with; the cluster's own if the system is not known."""
    if cluster.raft == "opendaylight":
        return _with_safe_detector(cluster, _DEFAULTS[cluster.raft])
    return _DEFAULTS.get(cluster.raft) or Timers.of(cluster)


def usual_timers(cluster: Cluster) -> list[Timers]:
    """The default, and a ladder around it."""
    ladder: tuple[float, ...] = _LADDER_MS
    if cluster.raft == "opendaylight":
        ladder = _OPENDAYLIGHT_LADDER_MS
    elif cluster.raft not in _DEFAULTS:
        ladder = tuple(cluster.election_ms[0] * factor for factor in _FACTORS)
    default = default_timers(cluster)
    nearest = min(ladder, key=lambda ms: abs(math.log(ms / default.low)))
    return sorted([default, *(runnable(cluster, ms) for ms in ladder if ms != nearest)])


def runnable(cluster: Cluster, low: float, high: float | None = None) -> Timers:
    """The timers nearest to `low` that the system can run. Raises InputError if `high` is wrong."""
    if not 0 < low <= (high or low) < math.inf:
        raise InputError("An election timeout must start above zero and end no earlier.")
    if cluster.raft == "ovsdb":
        whole = min(max(round(low), 100), 600_000)
        found, width = Timers(whole, whole + 1000, whole // 3), 1000.0
    elif cluster.raft == "opendaylight":
        found, width = _of_opendaylight(cluster, low), 100.0
    elif cluster.raft_profile.counts_ticks:
        found, width = _in_ticks(low), low
    elif cluster.raft in _DEFAULTS:
        if high == low:
            raise InputError("pysyncobj needs an election timeout that ends later than it starts.")
        return Timers(low, high or 2 * low, float(f"{low / 5:.3g}"))
    else:
        factor = low / cluster.election_ms[0]
        return Timers(low, high or factor * cluster.election_ms[1], factor * cluster.heartbeat_ms)
    if high is not None and not math.isclose(high, low + width, rel_tol=1e-3):
        rule = "2 T" if width == low else f"T + {format_duration(width)}"
        raise InputError(
            f"{cluster.raft} draws its timeout between T and {rule}: write "
            f"{found.low:g}ms..{found.high:g}ms, or only {found.low:g}ms."
        )
    return found


def why_not_advised(cluster: Cluster, timers: Timers) -> str:
    """What keeps a plan from recommending `timers`, whatever the model predicts; or empty."""
    if cluster.raft != "opendaylight":
        return ""
    if _has_quick_detector(timers.set_in(cluster)):
        return "with a failure detector quicker than the stock one, a pause can end every member"
    if cluster.raft_profile.candidate_divisor != 1:
        return "OpenDaylight ignores the key that would set driver.candidate_divisor"
    if not _is_proven(timers):
        proven = " and ".join(map(format_duration, _OPENDAYLIGHT_LADDER_MS))
        return f"only timeouts of {proven}, with the stock heartbeat, were tried on a real cluster"
    return ""


def _in_ticks(low: float) -> Timers:
    """etcd counts its timeout in heartbeats of whole milliseconds."""
    low = min(low, 50_000)
    ticks = next((count for count in _ETCD_TICKS if low % count == 0), None)
    if ticks is None:
        ticks = _ETCD_TICKS[0]
        low = ticks * max(1, round(low / ticks))
    return Timers(low, 2 * low, low // ticks)


def _of_opendaylight(cluster: Cluster, low: float) -> Timers:
    """Two or more whole heartbeats: the stock ones, unless they are too coarse."""
    heartbeat = 500 if low >= _OPENDAYLIGHT_LADDER_MS[0] else 100
    low = heartbeat * max(2, round(low / heartbeat))
    timers = Timers(low, low + 100, heartbeat)
    return _with_safe_detector(cluster, timers) if _is_proven(timers) else timers


def _is_proven(timers: Timers) -> bool:
    """Whether OpenDaylight was run with them."""
    stock = _DEFAULTS["opendaylight"]
    return timers.low in _OPENDAYLIGHT_LADDER_MS and timers.heartbeat == stock.heartbeat


def _has_quick_detector(cluster: Cluster) -> bool:
    """Whether it notices a death sooner than OpenDaylight's stock one, or a shorter pause."""
    own, stock = cluster.raft_profile, profile_of("opendaylight")
    sooner_ms = stock.detector_ms - own.detector_ms
    return sooner_ms > min(0, stock.detector_period_ms - own.detector_period_ms)


def _with_safe_detector(cluster: Cluster, timers: Timers) -> Timers:
    """A quick detector goes back to the stock one. A more patient one is there for a reason."""
    if not _has_quick_detector(cluster):
        return timers
    return replace(timers, detector=tuple(STOCK_DETECTOR.items()))
