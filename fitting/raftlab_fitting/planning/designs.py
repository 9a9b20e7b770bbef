"""A candidate cluster, with its response time in a scenario and its life in service."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass, field, replace

import numpy as np

from raftlab_fitting.planning.layouts import Layout
from raftlab_fitting.planning.timers import Timers
from raftlab_model.calibrated import inputs, predictions
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import COMPONENTS, Components, median_of
from raftlab_model.calibrated.long_run.service import LongRun, Service, long_run
from raftlab_model.calibrated.predictions import Prediction
from raftlab_model.calibrated.world import usual_write_ms
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.rows import CRASHES, STEADY

ANY_ZONE = "zone"
_KINDS = (*CRASHES, "mixed", "pause", "partition", "disk")
_TARGETS = ("leader", "follower", "random", "majority", ANY_ZONE)
_HORIZON_TIMEOUTS = 20  # an unanswered request is simulated for at least this many timeouts
_LONG_RUN_EFFORT = 0.2
_EVENTS_A_TRIAL = 3000  # on average, at most; a trial that waits for a repair can take far more


@dataclass(frozen=True)
class Design:
    cluster: Cluster
    components: Components
    service: Service
    scenario: str
    layout: Layout
    timers: Timers
    # How long a pause, a partition or a disk's stall lasts, where the experiment says so.
    lengths_ms: dict[str, float] = field(default_factory=dict)

    @property
    def failures(self) -> list[Failures]:
        """What the scenario injects, of which the worst counts. Empty for steady writes."""
        if self.scenario == STEADY:
            return []
        burst, _, rest = self.scenario.partition("burst:")
        kind, _, last = (burst or rest).partition(":")
        if kind not in _KINDS:
            raise InputError(
                f"The scenario '{self.scenario}' should be steady, KIND:TARGET or "
                f"burst:KIND:COUNT, and '{kind}' is no kind. {choices(kind, _KINDS)}"
            )
        rates = self.service.rates
        waits = {name: getattr(rates, f"{name}_repair") for name in CRASHES} | self.lengths_ms
        failures = Failures(
            kind=kind,
            down_for_ms=waits.get(kind, waits["process"]),
            hardware_down_for_ms=waits["hardware"],
            window_ms=rates.injection_window,
        )
        if not burst:
            if not re.fullmatch(r"[0-9]{1,3}|majority|", last):
                raise InputError(f"A burst ends in a count or in 'majority', not in '{last}'.")
            count = int(last) if last.isdecimal() else self.cluster.majority
            return [replace(failures, schedule="burst", count=count)]
        if last.partition(":")[0] == ANY_ZONE:
            return self._of_zones(failures, last)
        if last not in _TARGETS or rest:
            raise InputError(f"'{last}' is no target of a failure. {choices(last, _TARGETS)}")
        if last == "majority":
            return [replace(failures, target="random", count=self.cluster.majority)]
        return [replace(failures, target=last)]

    def _of_zones(self, failures: Failures, target: str) -> list[Failures]:
        if not self.cluster.zones:
            raise InputError(f"The scenario '{self.scenario}' needs a network.matrix with zones.")
        targets = dict.fromkeys(f"zone:{zone}" for zone in self.cluster.zones)
        hit = targets if target == ANY_ZONE else targets.keys() & {target}
        return [replace(failures, target=each, repeat=1) for each in hit]

    @property
    def usual_write_ms(self) -> float:
        return float(usual_write_ms(self.cluster, self.components).mean())

    def response(self, deadline_ms: float, replications: int, quick: bool = False) -> Prediction:
        """The client's wait. `quick` spares the search for who leads how often, if it can."""
        if not (failures := self.failures):
            return predictions.predict_write(
                self.cluster, self.components, replications=replications
            )
        found = [self._wait(each, deadline_ms, replications, quick) for each in failures]
        count = min(len(each.samples) for each in found)
        levels = np.arange(1, count + 1) / count
        return replace(found[0], samples=np.max([each.quantile(levels) for each in found], axis=0))

    def _wait(self, failures: Failures, deadline_ms: float, count: int, quick: bool) -> Prediction:
        cluster, leader = self.cluster, None
        if cluster.write_gap_ms >= cluster.heartbeat_ms:
            # Rare writes would hide the wait of one that comes at the worst moment.
            cluster = replace(cluster, write_gap_ms=0.0, poisson_writes=False, clients=1)
        if in_zone := cluster.named(failures.target):
            leader = in_zone[0]
            if (
                inputs.loses_majority(cluster, failures)
                and not cluster.watches(failures.kind)
                and failures.wait_ms(failures.kind) > self._horizon_ms(deadline_ms)
            ):
                return Prediction(np.full(count, np.inf), [], "the majority is lost")
        elif quick and failures.target == "leader" and failures.schedule == "trials":
            leader = 0  # each trial elects the next one's leader
        kills_leader = leader is not None or failures.target == "leader"
        kills_leader &= set(failures.kinds) <= set(CRASHES)
        found = predictions.predict_trials(
            cluster,
            self.components,
            failures,
            horizon_ms=self._horizon_ms(deadline_ms),
            replications=count,
            leader=leader,
            # Other faults do their harm late, as when a follower returns and deposes the leader.
            settle=failures.schedule == "trials" and not kills_leader,
            event_budget=_EVENTS_A_TRIAL * count,
        )
        return found.longest_wait if failures.schedule == "trials" else found.outage

    def _horizon_ms(self, deadline_ms: float) -> float:
        cluster = self.cluster
        timeouts_ms = _HORIZON_TIMEOUTS * cluster.election_ms[1] + cluster.client_timeout_ms
        return max(deadline_ms, timeouts_ms + cluster.raft_profile.detector_ms)

    def holds_rate(self) -> bool:
        """Whether it keeps up with a paced workload even under its slowest leader."""
        slowest = int(usual_write_ms(self.cluster, self.components).argmax())
        return predictions.holds_rate(self.cluster, self.components, slowest)

    def in_service(self) -> LongRun:
        return long_run(self.cluster, self.components, self.service, effort=_LONG_RUN_EFFORT)

    def at_bound(
        self, side: int, more_data: float = 1.0, of: Container[str] = COMPONENTS
    ) -> "Design":
        """With every cost at the slow (1) or the quick (-1) end of its interval.

        The intervals of the components named in `of` are those that `more_data` times as much
        data would give.
        """
        bounds = {
            name: component.at_bound(side, more_data if name in of else 1.0)
            for name, component in self.components.items()
        }
        return replace(self, components=bounds)

    def shortest_safe_timeout_ms(self) -> float:
        """The election timeout below which a slow vote or a late heartbeat starts an election."""
        cluster, costs = self.cluster, self.components
        sync = cluster.raft_profile.syncs * (cluster.disk_sync_ms + median_of(costs, "sync_time"))
        ballot = cluster.round_trips.max() + 2 * cluster.jitter_ms + 2 * sync
        ballot += median_of(costs, "request_cost") + median_of(costs, "vote_cost")
        late = cluster.heartbeat_ms + 2 * cluster.jitter_ms + sync
        if write := costs.get("write_cost"):
            late += float(write.quantile(np.array(0.999)))
        return math.ceil(
            max(2 * ballot, late) + cluster.raft_profile.counts_ticks * cluster.tick_ms
        )
