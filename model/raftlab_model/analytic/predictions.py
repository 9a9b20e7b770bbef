"""Response times, outages and elections by the analytic model, with their uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.analytic.coverage import why_not_covered
from raftlab_model.analytic.laws import ALL_CORRECTIONS, Corrections, Laws
from raftlab_model.analytic.net import MOST_STAGES, has_ended, net
from raftlab_model.analytic.paths import Paths, integrate
from raftlab_model.analytic.points import Points
from raftlab_model.analytic.steps import Milestone, Steps
from raftlab_model.calibrated import inputs
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Component, Components
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.san.arrays import Floats
from raftlab_model.san.definition import SAN
from raftlab_model.solvers.transform import Passage, passage
from raftlab_records.errors import InputError

POINTS = 8192
_SAMPLE_LEVELS = (np.arange(20_000) + 0.5) / 20_000
_CHECKED_LEVELS = np.linspace(0.005, 0.995, 199)
_ERRORS = np.geomspace(1e-4, 1, 81)[:, None]
_LONGEST_RUN = 1000  # trials, after which it no longer matters who led at first
_RARE_FOR_SHARES = 0.01
_UNSURE_AFTER_A_BRIEF_REIGN = 0.1  # the slowest share of those paths is only roughly right
_RARE_AMONG_RETURNING_MEMBERS = 1e-3


@dataclass(frozen=True)
class Curve(Prediction):
    """The distribution of a time by the analytic model, in milliseconds.

    `samples` and `draws` are evenly spaced quantiles. `san` is the model whose chain was solved.
    No point of the curve is further than `stage_error` from where it would be without that chain's
    stages, both in probability and as a share of its time. The model says nothing of the slowest
    `unresolved` share.
    """

    san: SAN
    solved: Passage
    at_bounds: list[Passage]
    stage_error: float
    unresolved: float

    @property
    def states(self) -> int:
        return self.solved.states

    def cdf(self, times: ArrayLike) -> Floats:
        return self.solved.cdf(times)

    def quantile(self, levels: ArrayLike) -> Floats:
        return self.solved.quantile(levels)

    def cdf_band(self, times: ArrayLike) -> tuple[Floats, Floats]:
        """The least and the greatest `cdf(times)`, with the components at either end or as is."""
        each = [solved.cdf(times) for solved in (self.solved, *self.at_bounds)]
        return np.min(each, axis=0), np.max(each, axis=0)

    def quantile_band(self, levels: ArrayLike) -> tuple[Floats, Floats]:
        """As `cdf_band`, for `quantile(levels)`."""
        each = [solved.quantile(levels) for solved in (self.solved, *self.at_bounds)]
        return np.min(each, axis=0), np.max(each, axis=0)


@dataclass(frozen=True)
class Analysis:
    """One scenario by the analytic model. Each curve is solved when it is first asked for."""

    cluster: Cluster
    paths: list[Paths]  # with the components as they are, at their two ends, and with other rules
    leader_shares: Floats
    stages: int

    @cached_property
    def response(self) -> Curve:
        """A steady write's latency, a trial's outage, or the response time of a burst's request."""
        return self._curve(self._of_client)

    @cached_property
    def longest_wait(self) -> Curve:
        """In a trial, the worse of the outage and the wait of the write that the fault hit."""
        return self._curve(lambda paths: self._of_client(paths).since_due())

    @cached_property
    def election(self) -> Curve | None:
        """Until a new leader, where the failure cost the old one. None if that is rare."""
        if not all(paths.of_cluster for paths in self.paths) or self.leader_lost_share < 0.01:
            return None
        return self._curve(self._of_cluster)

    @cached_property
    def leader_lost_share(self) -> float:
        if not self.paths[0].of_cluster:
            return 0.0
        steps = self._of_cluster(self.paths[0])
        return float(steps.weight @ (steps.source == Milestone.START))

    @property
    def lost_round_share(self) -> float | None:
        """Of the elections, those whose first round has no winner."""
        if not self.leader_lost_share:
            return None
        steps = self._of_cluster(self.paths[0])
        is_lost = (steps.source == Milestone.START) & (steps.target < Milestone.LEADER)
        return float(steps.weight @ is_lost) / self.leader_lost_share

    @property
    def brief_reigns(self) -> float:
        """For each failure, the winners that a replica in a later term deposes at once."""
        return self.paths[0].brief_reigns

    def _of_client(self, paths: Paths) -> Steps:
        return Steps.joined(paths.of_client, self.leader_shares)

    def _of_cluster(self, paths: Paths) -> Steps:
        return Steps.joined(paths.of_cluster, self.leader_shares)

    def _curve(self, steps_of: Callable[[Paths], Steps]) -> Curve:
        steps = list(map(steps_of, self.paths))
        sans = [net(self.cluster, each, self.stages) for each in steps]
        solved, *at_bounds = (passage(san, has_ended) for san in sans)
        return Curve(
            solved.quantile(_SAMPLE_LEVELS),
            [each.quantile(_SAMPLE_LEVELS) for each in at_bounds],
            f"CTMC, {solved.states:,} states",
            sans[0],
            solved,
            at_bounds,
            _distance(solved, steps[0], self.paths[0].followed_until) + solved.error_bound,
            self.paths[0].unresolved,
        )


def analyse(
    cluster: Cluster,
    components: Components,
    failures: Failures | None = None,
    *,
    leader: int | None = None,
    bands: bool = False,
    seed: int = 0,
    points: int = POINTS,
    stages: int = MOST_STAGES,
    corrections: Corrections = ALL_CORRECTIONS,
) -> Analysis:
    """The analytic model of `cluster` under `failures`, or with steady writes if there are none.

    `components` are the measured costs, as in `Calibrated.components`. With `bands`, it is solved
    again with all of them at each end of their 95% intervals. `leader` is the index of the replica
    that leads at first; by default each does as often as it would win. The integrals are taken at
    so many `points`, in an order that `seed` decides. No step ends after more than about `stages`
    stages. Raises InputError if the model does not cover the question.
    """
    if reason := why_not_covered(cluster, components, failures):
        raise InputError(f"There is no analytic prediction: {reason}.")
    if leader is not None and not 0 <= leader < cluster.replicas:
        raise InputError(f"The leader is an index from 0 to {cluster.replicas - 1}, not {leader}.")

    def paths_with(costs: Components, count: int, rules: Cluster = cluster) -> Paths:
        laws = Laws(rules, costs, Points(count, np.random.default_rng(seed)), corrections)
        return integrate(laws, failures)

    paths = [paths_with(components, points)]
    for side in (-1, 1) if bands else ():
        at_bound = {name: each.at_bound(side) for name, each in components.items()}
        paths.append(paths_with(at_bound, points // 2))
    for rules in cluster.alternatives if bands else ():
        paths.append(paths_with(components, points // 2, rules))
    if leader is not None:
        shares = np.eye(cluster.replicas)[leader]
    else:
        shares = leader_shares(cluster, components)
    if failures and failures.schedule == "trials":
        shares = _over_a_run(shares, paths[0].successors, min(failures.repeat, _LONGEST_RUN))
    hurries = cluster.raft_profile.advances_ticks_on_start and not cluster.raft_profile.pre_vote
    if failures and (hurries or inputs.loses_majority(cluster, failures)):
        # Rarer waits come from ways in which returning members disturb each other.
        paths[0].unresolved = max(paths[0].unresolved, _RARE_AMONG_RETURNING_MEMBERS)
    unsure = paths[0].brief_reigns * _UNSURE_AFTER_A_BRIEF_REIGN
    paths[0].unresolved = max(paths[0].unresolved, unsure)
    return Analysis(cluster, paths, shares, stages)


def leader_shares(cluster: Cluster, components: Components) -> Floats:
    """How often each replica leads, if every leader fails sooner or later."""
    busy = replace(cluster, write_gap_ms=0.0, entry="leader", silent_hardware=False)
    return _leader_shares(busy, tuple((n, c) for n, c in components.items() if "detect" not in n))


@lru_cache(maxsize=16)  # each scenario of a case asks, and so does its long run
def _leader_shares(cluster: Cluster, components: tuple[tuple[str, Component], ...]) -> Floats:
    equal = np.full(cluster.replicas, 1 / cluster.replicas)
    if not np.ptp(cluster.links):
        return equal
    laws = Laws(cluster, dict(components), Points(POINTS // 2, np.random.default_rng(0)))
    for_good = Failures(kind="hardware", down_for_ms=1000 * cluster.election_ms[1])
    successors = integrate(laws, for_good, _RARE_FOR_SHARES).successors
    return _over_a_run(equal, successors, _LONGEST_RUN)


def _over_a_run(first: Floats, successors: Floats, trials: int) -> Floats:
    """How often each replica leads at the start of a trial, if each trial leaves the next one's."""
    successors = successors / successors.sum(axis=1, keepdims=True).clip(1e-300)
    total = np.zeros(len(first))
    for _ in range(trials):
        total, first = total + first, first @ successors
    return np.asarray(total / total.sum())


def _distance(solved: Passage, steps: Steps, followed_until: float) -> float:
    """Lévy's distance on a scale of shares, from the times that the integration itself gave."""
    ends, whole = steps.ends, steps.weight @ (steps.source == Milestone.START)
    order = np.argsort(ends.ends_at)
    times, below = ends.ends_at[order], np.append(0, np.cumsum(ends.weight[order]) / whole)
    at = solved.quantile(_CHECKED_LEVELS)
    levels, at = _CHECKED_LEVELS[at < followed_until], at[at < followed_until]
    early, late = (below[np.searchsorted(times, at * (1 + side * _ERRORS))] for side in (-1, 1))
    holds = ((early - _ERRORS <= levels) & (levels <= late + _ERRORS)).all(axis=1)
    return float(_ERRORS[holds.argmax(), 0])
