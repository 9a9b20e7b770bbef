"""A candidate cluster, with its response time in a scenario and its long-run unavailability."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.long_run.service import Service, long_run
from raftlab_model.calibrated.predictions import Prediction, predict_failure, predict_write
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.solvers.estimates import proportion
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.rows import CRASHES, STEADY

_KINDS = (*CRASHES, "mixed", "pause", "partition")
_TARGETS = ("leader", "follower", "random", "majority")
_HORIZON_TIMEOUTS = 20  # an unanswered request is simulated for at least this many timeouts
_SETTINGS = ("client_timeout", "retry_pause", "poll")
_RATES = (*(f"{kind}_{what}" for kind in CRASHES for what in ("mttf", "repair")),)


@dataclass(frozen=True)
class Design:
    cluster: Cluster
    components: Components
    rates: PaperParameters
    scenario: str

    @property
    def failures(self) -> Failures | None:
        """None for steady writes. Scenarios are named as in a run."""
        if self.scenario == STEADY:
            return None
        burst, _, rest = self.scenario.partition("burst:")
        kind, _, last = (burst or rest).partition(":")
        if kind not in _KINDS:
            raise InputError(
                f"The scenario '{self.scenario}' should be steady, KIND:TARGET or "
                f"burst:KIND:COUNT, and '{kind}' is no kind. {choices(kind, _KINDS)}"
            )
        waits = {name: getattr(self.rates, f"{name}_repair") for name in CRASHES}
        failures = Failures(
            kind=kind,
            down_for_ms=waits.get(kind, waits["process"]),
            hardware_down_for_ms=waits["hardware"],
            window_ms=self.rates.injection_window,
        )
        if not burst:
            if not re.fullmatch(r"[0-9]{1,3}|majority|", last):
                raise InputError(f"A burst ends in a count or in 'majority', not in '{last}'.")
            count = int(last) if last.isdecimal() else self.cluster.majority
            return replace(failures, schedule="burst", count=count)
        if last not in _TARGETS or rest:
            raise InputError(f"'{last}' is no target of a failure. {choices(last, _TARGETS)}")
        if last == "majority":
            return replace(failures, target="random", count=self.cluster.majority)
        return replace(failures, target=last)

    def response(self, deadline_ms: float, replications: int) -> Prediction:
        cluster, failures = self.cluster, self.failures
        if failures is None:
            return predict_write(cluster, self.components, replications=replications)
        horizon = _HORIZON_TIMEOUTS * cluster.election_ms[1] + cluster.client_timeout_ms
        return predict_failure(
            cluster,
            self.components,
            failures,
            horizon_ms=max(deadline_ms, horizon),
            replications=replications,
        )

    def unavailability(self) -> float:
        return long_run(self.cluster, self.components, Service(self.rates)).unavailability

    def with_timers(self, low: float, high: float) -> "Design":
        """This design with another election timeout range, in ms, and the heartbeat scaled too."""
        cluster = self.cluster
        heartbeat = cluster.heartbeat_ms * low / cluster.election_ms[0]
        tick = min(cluster.tick_ms, heartbeat)
        if cluster.habits.counts_ticks:
            if not math.isclose(high, 2 * low):
                raise InputError(
                    f"{cluster.raft} draws its timeout between T and 2 T: "
                    f"write {low:g}ms..{2 * low:g}ms."
                )
            tick = heartbeat
        timers = replace(cluster, election_ms=(low, high), heartbeat_ms=heartbeat, tick_ms=tick)
        return replace(self, cluster=timers)

    def shortest_safe_timeout_ms(self) -> float:
        """The election timeout below which a slow vote or a late heartbeat starts an election."""
        cluster = self.cluster
        request, vote, write = (
            self.components.get(name, Component())
            for name in ("request_cost", "vote_cost", "write_cost")
        )
        ballot = cluster.round_trips.max() + 2 * cluster.jitter_ms + request.median + vote.median
        late = cluster.heartbeat_ms + 2 * cluster.jitter_ms + float(write.quantile(np.array(0.999)))
        return float(max(2 * ballot, late) + cluster.habits.counts_ticks * cluster.tick_ms)

    def doubled(self) -> Iterator[tuple[str, "Design", bool]]:
        """Yield each parameter's name, the design with it doubled, and if the response may vary."""
        cluster, failures = self.cluster, self.failures
        low, high = cluster.election_ms
        yield "election_timeout", self.with_timers(2 * low, 2 * high), True
        slower = replace(cluster, delay_ms=2 * float(cluster.links.mean()))
        yield "delay", replace(self, cluster=slower), True
        for name in _SETTINGS:
            changed = replace(cluster, **{f"{name}_ms": 2 * vars(cluster)[f"{name}_ms"]})
            yield name, replace(self, cluster=changed), True

        def affects_response(name: str) -> bool:
            kind = name.partition("_")[0]
            return kind not in CRASHES or (failures is not None and kind in failures.kinds)

        for name, component in self.components.items():
            if component.quantiles[-1]:
                components = {**self.components, name: component.scaled(2)}
                yield name, replace(self, components=components), affects_response(name)
        for name in _RATES:
            rates = replace(self.rates, **{name: 2 * getattr(self.rates, name)})
            yield name, replace(self, rates=rates), affects_response(name) and "repair" in name


def chance_in_time(response: Prediction, deadline_ms: float) -> tuple[float, float, float]:
    """The probability of an answer by the deadline, and the ends of its 95% sampling interval."""
    count = len(response.samples)
    found = proportion(round(float(response.cdf(deadline_ms)) * count), count)
    return float(found.value), float(found.low), float(found.high)
