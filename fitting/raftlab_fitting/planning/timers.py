"""The timers that a plan tries and advises."""

import math
from dataclasses import dataclass, replace
from typing import Any

from raftlab_model.calibrated.cluster import Cluster
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.systems.description import profile_of, system_named
from raftlab_records.systems.timers import Timers

_LADDER_MS = (150, 250, 500, 750, 1000, 1500, 2500, 5000)
_FACTORS = (1 / 4, 1 / 2, 1, 2, 4)  # of the calibrated timers, for a system with no timer rule


@dataclass(frozen=True, order=True)
class Tuning:
    """An election timeout and a heartbeat in ms, and the [driver.failure_detector] if it is set."""

    low: float
    high: float
    heartbeat: float
    detector: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, given: Cluster | Timers) -> "Tuning":
        if isinstance(given, Cluster):
            return cls(*given.election_ms, given.heartbeat_ms)
        return cls(given.election_min_ms, given.election_max_ms, given.heartbeat_ms)

    @property
    def driver_options(self) -> dict[str, Any]:
        return {"failure_detector": dict(self.detector)} if self.detector else {}

    def set_in(self, cluster: Cluster) -> Cluster:
        profile, tick = cluster.profile, min(cluster.tick_ms, self.heartbeat)
        if cluster.raft_profile.counts_ticks:
            tick = self.heartbeat
        if self.detector:
            old, new = cluster.raft_profile, profile_of(cluster.raft, self.driver_options)
            downs_ms = old.downs_minority_after_ms + new.detector_ms - old.detector_ms
            changes = {key: ms for key, ms in vars(new).items() if key.startswith("detector_")}
            profile = replace(old, downs_minority_after_ms=downs_ms, **changes)
        return replace(
            cluster,
            election_ms=(self.low, self.high),
            heartbeat_ms=self.heartbeat,
            tick_ms=tick,
            profile=profile,
        )


def default_timers(cluster: Cluster) -> Tuning:
    """Those that the system ships with; the cluster's own if they are not known."""
    rule = cluster.system.timers
    return _with_safe_detector(cluster, Tuning.of(rule.default)) if rule else Tuning.of(cluster)


def usual_timers(cluster: Cluster) -> list[Tuning]:
    """The default, and a ladder around it."""
    ladder = cluster.system.tried_timeouts_ms or _LADDER_MS
    if not cluster.system.timers:
        ladder = tuple(cluster.election_ms[0] * factor for factor in _FACTORS)
    default = default_timers(cluster)
    nearest = min(ladder, key=lambda ms: abs(math.log(ms / default.low)))
    return sorted([default, *(runnable(cluster, ms) for ms in ladder if ms != nearest)])


def runnable(cluster: Cluster, low: float, high: float | None = None) -> Tuning:
    """The timers nearest to `low` that the system can run. Raises InputError if `high` is wrong."""
    if not 0 < low <= (high or low) < math.inf:
        raise InputError("An election timeout must start above zero and end no earlier.")
    rule = cluster.system.timers
    if not rule and cluster.raft_profile.counts_ticks:
        rule = system_named("etcd").timers  # such a system is built on etcd's library
    if not rule:
        factor = low / cluster.election_ms[0]
        return Tuning(low, high or factor * cluster.election_ms[1], factor * cluster.heartbeat_ms)
    found = Tuning.of(rule.proposed(low, high))
    if rule.kind == "free" and high == low:
        raise InputError(
            f"{cluster.raft} needs an election timeout that ends later than it starts."
        )
    if rule.kind != "free" and high and not math.isclose(high, rule.end_ms(low), rel_tol=1e-3):
        raise InputError(
            f"{cluster.raft} draws its timeout {rule.shape}: write "
            f"{found.low:g}ms..{found.high:g}ms, or only {found.low:g}ms."
        )
    return _with_safe_detector(cluster, found) if _was_tried(cluster, found) else found


def why_not_advised(cluster: Cluster, timers: Tuning) -> str:
    """What keeps a plan from recommending `timers`, whatever the model predicts; or empty."""
    system = cluster.system
    if _has_quick_detector(timers.set_in(cluster)):
        return "with a failure detector quicker than the stock one, a pause can end every member"
    for name, reason in system.unsettable.items():
        if getattr(cluster.raft_profile, name) != getattr(profile_of(cluster.raft), name):
            return reason
    if system.tried_timeouts_ms and not _was_tried(cluster, timers):
        tried = " and ".join(map(format_duration, system.tried_timeouts_ms))
        return f"only timeouts of {tried}, with the stock heartbeat, were tried on a real cluster"
    return ""


def system_settings(cluster: Cluster, timers: Tuning, turn_on_pre_vote: bool = False) -> str:
    """The timers in the form that the system takes them."""
    rule = cluster.system.timers
    tick_ms = min(rule.tick_ms, timers.heartbeat) if rule else 0.0
    in_force = Timers(timers.low, timers.high, timers.heartbeat, tick_ms)
    return cluster.system.settings_for(in_force, timers.driver_options, turn_on_pre_vote)


def _was_tried(cluster: Cluster, timers: Tuning) -> bool:
    is_listed = timers.low in cluster.system.tried_timeouts_ms
    return is_listed and timers.heartbeat == default_timers(cluster).heartbeat


def _has_quick_detector(cluster: Cluster) -> bool:
    """Whether it notices a death sooner than the system's stock one, or a shorter pause."""
    if "failure_detector" not in cluster.system.stock_options:
        return False
    own, stock = cluster.raft_profile, profile_of(cluster.raft)
    sooner_ms = stock.detector_ms - own.detector_ms
    return sooner_ms > min(0, stock.detector_period_ms - own.detector_period_ms)


def _with_safe_detector(cluster: Cluster, timers: Tuning) -> Tuning:
    """A quick detector goes back to the stock one. A more patient one is there for a reason."""
    if not _has_quick_detector(cluster):
        return timers
    return replace(timers, detector=tuple(cluster.system.stock_options["failure_detector"].items()))
