"""The rate at which a cluster saturates, and the latency of its writes on the way there."""

from dataclasses import replace

from raftlab_fitting.forecast.limits import beyond_the_model, shortest_safe_timeout_ms
from raftlab_fitting.forecast.quantiles import quantiles
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.results import LoadPoint, PredictedLoad
from raftlab_fitting.forecast.waits import write_latency
from raftlab_model.calibrated.components import median_of
from raftlab_model.calibrated.long_run.quorums import saturation_per_s
from raftlab_model.calibrated.simulator.settings import MAX_WRITERS

SHARES = (0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.85)
_SEEN_SHARE = 0.75  # a calibration that did not get this far cannot tell where the limit is
_WRITES = 10_000
_TO_SETTLE = "Run it with workload.sweep = true, and give that run as --params."


def under_load(question: Question, rate_per_s: float) -> Question:
    """The same cluster with writes alone, which come at random and never wait for a client."""
    cluster = replace(
        question.cluster,
        write_gap_ms=1000 / rate_per_s,
        poisson_writes=True,
        clients=MAX_WRITERS,
        reads=0.0,
    )
    return replace(question, cluster=cluster)


def predicted_load(case: str, question: Question) -> PredictedLoad:
    found = PredictedLoad(case=case)
    one_at_a_time = question.cluster.raft_profile.one_write_at_a_time
    if not (one_at_a_time or median_of(question.costs, "batch_cost")):
        found.not_modelled, found.to_settle = "the calibration did not vary the load", _TO_SETTLE
        return found
    if question.cluster.election_ms[0] < shortest_safe_timeout_ms(question):
        found.not_modelled = "its election timeout is too short for its links to keep a leader"
        return found
    least, likely, most = (
        saturation_per_s(
            under_load(question, 1).cluster,
            {name: cost.at_bound(side) if side else cost for name, cost in question.costs.items()},
        )
        for side in (1, 0, -1)
    )
    if limit := beyond_the_model(under_load(question, _SEEN_SHARE * likely)):
        found.not_modelled, found.to_settle = limit.reason, _TO_SETTLE
        return found
    found.saturation_per_s = likely
    found.saturation_interval = min(least, likely), max(most, likely)
    for share in SHARES:
        if beyond_the_model(loaded := under_load(question, share * likely)):
            break
        latencies = write_latency(loaded, _WRITES)
        found.curve.append(
            LoadPoint(share=share, rate_per_s=share * likely, latency_ms=quantiles(latencies))
        )
    return found
