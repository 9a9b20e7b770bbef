"""The SAN: a place for each milestone, and a row of stages for each step between two.

Stages blur a time, by more the longer they are. Each step gets stages so short that the blur is
small beside the spread that the time since the start already has there.
"""

import math
from collections.abc import Iterator

import numpy as np

from raftlab_model.analytic.steps import Milestone, Steps
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.san.arrays import Floats, Ints
from raftlab_model.san.definition import SAN, Case, compose
from raftlab_model.san.delays import Stages
from raftlab_model.san.marking import Marking

MOST_STAGES = 2_000_000
"""Until the end of a step. A fixed time then varies by 0.07%."""

_BLUR = 0.08  # the standard deviation that the stages add, as a share of the step's own
_COARSEST = 4  # times the usual blur, for a step that few paths take
_SHORTEST_MS = 1e-3
_BINS = (8, 256)
_HALVINGS = 5
_LEAST_SHARE_TO_HALVE = 0.02

_ENDED = "ended"


def has_ended(marking: Marking) -> bool:
    return bool(marking[_ENDED])


def net(cluster: Cluster, steps: Steps, stages: int = MOST_STAGES) -> SAN:
    """The SAN whose place "ended" gets a token with the last of the `steps`."""
    source, end = steps.source, steps.target.max()
    # The last round that the steps leave stands for all later ones.
    last_round = source[source < Milestone.LEADER].max(initial=Milestone.ROUND_LOST)
    is_later = (steps.target > last_round) & (steps.target < Milestone.LEADER)
    pairs = 1000 * source + np.where(is_later, last_round, steps.target)
    failure, recovery, client = SAN("failure", ready=1), SAN("recovery"), SAN("client")
    choices: dict[int, dict[str, float]] = {}
    order, shortest_ms = np.argsort(pairs, kind="stable"), math.inf
    for group in np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1):
        start, target = divmod(int(pairs[group[0]]), 1000)
        part = recovery if Milestone.ROUND_LOST <= target < Milestone.SERVED else client
        place = part.place(_ENDED if target == end else _place(cluster, target))
        rows = list(_rows(steps, group, stages, _HALVINGS, steps.weight[group].sum()))
        for number, (weight, delay) in enumerate(rows, 1):
            name = f"{_activity(cluster, start, target)}{f' ({number})' * (len(rows) > 1)}"
            part.timed(name, delay, take=part.place(f"in {name}"), put=place)
            choices.setdefault(start, {})[f"in {name}"] = weight
            shortest_ms = min(shortest_ms, delay.stage)
    for start, weights in choices.items():
        total, place = sum(weights.values()), _place(cluster, start)
        parts = {Milestone.START: failure, Milestone.ROUND_LOST: recovery}
        cases = [Case(weight / total, put=name) for name, weight in weights.items()]
        parts.get(Milestone.of(start), client).instant(
            f"what follows {place}", take=place, cases=cases
        )
    # Model checkers want one initial state, so one short stage comes before the first choice.
    put = failure.place(_place(cluster, Milestone.START))
    failure.timed("start", Stages(shortest_ms, 1, 1, [1]), take="ready", put=put)
    return compose(failure, recovery, client, name="analytic model")


def _place(cluster: Cluster, milestone: int) -> str:
    number = milestone % 100
    return {
        Milestone.START: "the start",
        Milestone.CLIENT_TIMED_OUT: "the client's timeout" + ", with its entry logged" * number,
        Milestone.ROUND_LOST: f"round {number}",
        Milestone.LEADER: f"the win{_of_replica(cluster, number)}",
    }[Milestone.of(milestone)]


def _activity(cluster: Cluster, source: int, target: int) -> str:
    what = {
        Milestone.CLIENT_TIMED_OUT: "unanswered attempt" + ", logged" * (target % 100),
        Milestone.ROUND_LOST: "lost election",
        Milestone.LEADER: f"election{_of_replica(cluster, target % 100)}",
        Milestone.SERVED: "search and write" if source else "write",
    }[Milestone.of(target)]
    return f"{what} after {_place(cluster, source)}" if source else what


def _of_replica(cluster: Cluster, index: int) -> str:
    return "" if cluster.is_uniform else f" of r{index + 1} or its like"


def _rows(
    steps: Steps, group: Ints, stages: int, halvings: int, whole: float
) -> Iterator[tuple[float, Stages]]:
    """One row of stages, or several if the times lie in narrow groups far apart."""
    took, ends, weight = steps.took_ms[group], steps.ends_at[group], steps.weight[group]
    low, high, total = took.min(), took.max(), float(weight.sum())
    typical_ms = max(float(ends @ weight) / total, _SHORTEST_MS)
    blur_ms = max(_BLUR * _spread(ends, weight), typical_ms / math.sqrt(stages))
    blur_ms *= min(_COARSEST, total**-0.25)
    bins = math.ceil((high - low) / blur_ms)
    if bins > _BINS[1] and halvings and total > _LEAST_SHARE_TO_HALVE * whole:
        early = took < (low + high) / 2
        for half in (early, ~early):
            yield from _rows(steps, group[half], stages, halvings - 1, whole)
        return
    stage = blur_ms**2 / typical_ms
    width = max(1, round((high - low) / np.clip(bins, *_BINS) / stage))
    fewest = max(1, round(low / stage - (width - 1) / 2))
    # Each time is shared between the two nearest bins, which keeps the mean.
    position = ((took / stage - fewest - (width - 1) / 2) / width).clip(0)
    below = position.astype(int)
    upper = weight * (position - below)
    shares = np.bincount(below, weight - upper, below.max() + 2) + np.bincount(below + 1, upper)
    yield total, Stages(stage, fewest, width, shares / shares.sum())


def _spread(times: Floats, weight: Floats) -> float:
    """The standard deviation of the normal law whose densest fifth is as narrow as theirs."""
    order = np.argsort(times)
    below = np.cumsum(weight[order])
    quantiles = np.interp(np.linspace(0, below[-1], 21), below, times[order])
    return 2 * float((quantiles[4:] - quantiles[:-4]).min())
