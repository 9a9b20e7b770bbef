"""Long-run unavailability. Real failures are too rare to simulate, so this SAN is solved as a CTMC.

Over the long run only the mean of a repair or a failover counts. The means of failovers come from
the detailed model, and each failover is a phase-type delay here.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.predictions import predict_failure
from raftlab_model.calibrated.timings import Timings
from raftlab_model.chain.ctmc import build_chain
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.definition import SAN, Case
from raftlab_model.san.delays import Erlang, Exponential
from raftlab_model.san.marking import Marking
from raftlab_model.solvers.rewards import steady_state

METHOD = "CTMC with phase-type failovers, steady state"
_STAGES = 2
_REPLICATIONS = 3000
_LONGEST_FAILOVER = 100  # election timeouts


@dataclass(frozen=True)
class Kind:
    """Means, in milliseconds, for one kind of failure."""

    mttf: float  # of one running replica
    repair: float
    failover: float  # the client's outage when it hits the leader
    switch: float  # when it hits a follower, which may be where the client writes


def long_run_failures(kind: str, rates: PaperParameters) -> Failures:
    """A leader's failure, with the repair time of a cluster in service."""
    return Failures(kind=kind, down_for_ms=getattr(rates, f"{kind}_repair"))


def downtime_caveat(cluster: Cluster) -> str | None:
    """A known source of this implementation's downtime that the model lacks."""
    if not cluster.habits.hurries_after_boot:
        return None
    return (
        f"Without pre-vote, a restarted {cluster.raft} member that is slow to reach its peers "
        "deposes a healthy leader. The model leaves that out, so the downtime may be too low. "
        "Fail followers in a run to see whether it happens in your cluster."
    )


def crash_rates(cluster: Cluster, rates: PaperParameters) -> dict[str, float]:
    """Failures of one running replica per millisecond, for each kind that occurs."""
    found = {kind: 1 / getattr(rates, f"{kind}_mttf") for kind in cluster.crash_kinds}
    found["hardware"] += 1 / rates.data_plane_mttf
    return {kind: rate for kind, rate in found.items() if rate}


def kinds_of(
    cluster: Cluster, components: Components, rates: PaperParameters, seed: int = 0
) -> dict[str, Kind]:
    """`rates` gives the MTTFs, and the repair times of whatever no watchdog repairs."""
    timings, rng = Timings(cluster, components), np.random.default_rng(seed)
    horizon = _LONGEST_FAILOVER * cluster.election_ms[1] + cluster.client_timeout_ms

    def outage(failures: Failures) -> float:
        found = predict_failure(
            cluster, components, failures, horizon_ms=horizon, replications=_REPLICATIONS, seed=seed
        )
        return float(np.minimum(found.samples, horizon).mean())

    kinds = {}
    for name, rate in crash_rates(cluster, rates).items():
        failures, switch = long_run_failures(name, rates), 0.0
        if cluster.entry != "leader":
            usual = timings.rest_of_cycle(rng, _REPLICATIONS) + timings.write(rng, _REPLICATIONS)
            switch = max(0.0, outage(replace(failures, target="follower")) - float(usual.mean()))
        repair = float(Timings(cluster, components, failures).repair(rng, _REPLICATIONS).mean())
        kinds[name] = Kind(1 / rate, max(repair, 1e-3), outage(failures), switch)
    return kinds


def long_run_unavailability(replicas: int, kinds: Mapping[str, Kind]) -> float:
    """The share of time in which there is no majority, or the client is in a failover."""
    if not kinds:
        return 0.0
    majority = replicas // 2 + 1
    san = SAN("calibrated availability", up=replicas, outage=0)
    means = [0.0]  # by the tokens in `outage`

    def outage_of(mean: float) -> partial[None]:
        means.append(mean)
        return partial(_begin_outage, len(means) - 1 if mean else 0)

    def needs_election(m: Marking) -> float:
        return 1.0 if m.up <= majority else 1 / m.up

    for name, kind in kinds.items():
        down = san.place(f"down_{name}")
        san.timed(
            f"{name}_failure",
            Exponential(partial(_each, "up", kind.mttf)),
            take="up",
            put=down,
            cases=[
                Case(needs_election, effect=outage_of(kind.failover)),
                Case(lambda m: 1 - needs_election(m), effect=outage_of(kind.switch)),
            ],
        )
        san.timed(
            f"{name}_repair", Exponential(partial(_each, down, kind.repair)), take=down, put="up"
        )

    def serve_again(m: Marking) -> None:
        m.outage = 0

    san.timed(
        "failover",
        Erlang(lambda m: means[m.outage], _STAGES),
        enabled=lambda m: m.outage and m.up >= majority,
        effect=serve_again,
    )
    return float(steady_state(build_chain(san), lambda m: m.outage > 0))


def _each(place: str, mean: float, m: Marking) -> float:
    return m[place] / mean


def _begin_outage(which: int, m: Marking) -> None:
    m.outage = m.outage or which
