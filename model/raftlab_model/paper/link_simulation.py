"""Simulates requests in a cluster whose links each have their own delay.

The rules are those of by_replica.py. The SAN simulator could run that, but with named replicas it
meets a new marking at almost every event, and each costs a round of Python calls. Here a batch of
clusters is held in arrays, one row each, and every iteration takes one event in each row.

A delay in progress is stored as the work that is left, in units of its mean, so that it carries on
when a failure or a repair changes the mean.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raftlab_model.paper.by_replica import CANDIDATE, DOWN, FOLLOWER, LEADER, OWNER, POOLED
from raftlab_model.paper.links import symmetric_links
from raftlab_model.paper.sans import FAILURE_MIXES, PaperCluster
from raftlab_model.san.arrays import Floats, Ints
from raftlab_model.solvers.estimates import Simulation
from raftlab_model.solvers.simulation import check_replications
from raftlab_records.progress import Progress

# The steps of a request, in order. A request that loses its leader goes back to the first.
_TIMING_OUT, _QUEUED, _TO_LEADER, _CATCH_UP, _TO_MAJORITY, _FROM_MAJORITY = range(6)
_COMMIT, _APPLICATION, _TO_REPLICA, _TO_CLIENT, _ANSWERED = range(6, 11)
_STEP_ENDS, _BALLOT_ENDS, _FAILURE, _REPLICA_EVENT = range(4)
_REPLICAS_AT_ONCE = 100_000


def simulate_links(
    c: PaperCluster,
    failures: int,
    mix: str,
    target: str | None,
    replications: int,
    horizon: float,
    seed: int,
    progress: Progress,
) -> Simulation:
    """Return the time at which each of `replications` requests is answered, up to `horizon`."""
    check_replications(replications, seed)
    rng, size = np.random.default_rng(seed), _REPLICAS_AT_ONCE // c.replicas
    answered_at, events = np.full(replications, math.inf), 0
    for first in range(0, replications, size):
        progress("Simulating", first / replications)
        active = np.arange(first, min(first + size, replications))
        clusters = _Clusters(c, failures, mix, target, len(active), rng)
        while len(active):  # it ends, as each of the failures causes only a few events
            clusters.advance()
            events += len(active)
            in_time, done = clusters.now <= horizon, clusters.step == _ANSWERED
            answered_at[active[in_time & done]] = clusters.now[in_time & done]
            going = np.flatnonzero(in_time & ~done)
            if len(going) < len(active):
                active = active[going]
                clusters.keep(going)
    return Simulation(horizon, answered_at, {}, {}, {}, events)


class _Clusters:
    """A batch of clusters, each with one request and one burst of failures."""

    def __init__(
        self,
        c: PaperCluster,
        failures: int,
        mix: str,
        target: str | None,
        count: int,
        rng: "np.random.Generator",
    ) -> None:
        self._c, self._rng = c, rng
        self._failure_rate = failures / c.p.injection_window
        self._down_roles = np.array([DOWN[kind] for kind in FAILURE_MIXES[mix]])
        links = np.array(symmetric_links(c.p))
        self._nearest, self._distances = np.argsort(links)[:, 1:], np.sort(links)[:, 1:]
        self._role_rates, self._step_means = _role_rates(c), _step_means(c)

        rows = np.arange(count)
        self.head = rng.integers(c.replicas, size=count)  # the leader or ballot owner, if any
        self.roles = np.full((count, c.replicas), FOLLOWER, np.int8)
        self.roles[rows, self.head] = LEADER
        self.now, self.step = np.zeros(count), np.full(count, _TO_LEADER)
        self.step_work, self.ballot_work = self._work(count), np.zeros(count)
        self.to_fail, self.counted = np.full(count, failures), np.zeros(count, np.int64)
        if target:
            self._fail(rows, self.roles == (LEADER if target == "leader" else FOLLOWER))

    def keep(self, rows: Ints) -> None:
        for name, array in vars(self).items():
            if not name.startswith("_"):
                setattr(self, name, array.take(rows, axis=0))

    def advance(self) -> None:
        """Take the next event of each cluster."""
        count = len(self.now)
        head_role = self.roles[np.arange(count), self.head]
        led, voting = head_role == LEADER, head_role == OWNER
        self._start_step(np.flatnonzero(led & (self.step == _QUEUED)), _TO_LEADER)
        has_majority = (self.roles <= OWNER).sum(axis=1) >= self._c.majority
        situation = np.where(voting, 2, has_majority)
        rates = self._role_rates[situation[:, None], self.roles]
        t_m, t_r = self._to_majority(led, voting), self._distances[self.head, -1]
        fixed, in_t_m, in_t_r = self._step_means[:, self.step]
        step_mean = fixed + in_t_m * t_m + in_t_r * t_r

        waits = np.full((4, count), math.inf)
        np.multiply(self.step_work, step_mean, out=waits[_STEP_ENDS], where=self.step != _QUEUED)
        np.multiply(self.ballot_work, 2 * t_m, out=waits[_BALLOT_ENDS], where=voting)
        for event, rate in (
            (_FAILURE, self._failure_rate * (self.to_fail > 0)),
            (_REPLICA_EVENT, rates.sum(axis=1)),
        ):
            np.divide(self._rng.standard_exponential(count), rate, out=waits[event], where=rate > 0)
        events, wait = waits.argmin(axis=0), waits.min(axis=0)
        self.now += wait
        self.step_work -= np.divide(wait, step_mean, out=np.zeros(count), where=step_mean > 0)
        self.ballot_work -= wait / (2 * t_m)

        self._end_step(np.flatnonzero(events == _STEP_ENDS))
        self._elect(np.flatnonzero(events == _BALLOT_ENDS))
        rows = np.flatnonzero(events == _FAILURE)
        self._fail(rows, self.roles[rows] <= np.where(led[rows], FOLLOWER, OWNER)[:, None])
        rows = np.flatnonzero(events == _REPLICA_EVENT)
        self._repair_or_time_out(rows, self._pick(rates[rows]), led[rows], has_majority[rows])

    def _to_majority(self, led: NDArray[np.bool_], voting: NDArray[np.bool_]) -> Floats:
        """T_M: the delay from the head to the replica that completes its majority."""
        rows = np.flatnonzero(led | voting)
        heads = self.head[rows]
        by_distance = self.roles[rows[:, None], self._nearest[heads]]
        answers = by_distance <= np.where(led[rows], FOLLOWER, OWNER)[:, None]
        rank = (answers.cumsum(axis=1, dtype=np.int8) >= self._c.majority - 1).argmax(axis=1)
        t_m = np.ones(len(led))  # any positive value does where there is no head
        t_m[rows] = self._distances[heads, rank]
        return t_m

    def _end_step(self, rows: Ints) -> None:
        ended = self.step[rows]
        self.counted[rows[ended == _CATCH_UP]] = 0
        up_to_date = (ended == _TO_LEADER) & (self.counted[rows] < self._c.lag_after)
        self._start_step(rows, np.where(up_to_date, _TO_MAJORITY, ended + 1))

    def _start_step(self, rows: Ints, step: Ints | int) -> None:
        self.step[rows], self.step_work[rows] = step, self._work(len(rows))

    def _elect(self, rows: Ints) -> None:
        roles = self.roles[rows]
        self.roles[rows] = np.where(roles <= OWNER, FOLLOWER, roles)
        self.roles[rows, self.head[rows]] = LEADER

    def _fail(self, rows: Ints, exposed: NDArray[np.bool_]) -> None:
        """In each of `rows`, one of the `exposed` replicas fails."""
        self.roles[rows, self._pick(exposed)] = self._rng.choice(self._down_roles, len(rows))
        self.to_fail[rows] -= 1
        self.counted[rows] += 1
        roles, majority = self.roles[rows], self._c.majority
        members = roles <= FOLLOWER
        unled = ~(roles == LEADER).any(axis=1) | (members.sum(axis=1) < majority)
        roles[members & unled[:, None]] = POOLED
        roles[(roles == OWNER) & ((roles <= OWNER).sum(axis=1) < majority)[:, None]] = CANDIDATE
        self.roles[rows], step = roles, self.step[rows]
        self._start_step(rows[unled & (step >= _TO_LEADER) & (step <= _TO_REPLICA)], _TIMING_OUT)

    def _repair_or_time_out(
        self, rows: Ints, replicas: Ints, led: NDArray[np.bool_], has_majority: NDArray[np.bool_]
    ) -> None:
        repaired = self.roles[rows, replicas] > OWNER
        roles = np.select([repaired, led, has_majority], [POOLED, FOLLOWER, OWNER], CANDIDATE)
        self.roles[rows, replicas] = roles
        opened = rows[roles == OWNER]
        self.head[opened] = replicas[roles == OWNER]
        self.ballot_work[opened] = self._work(len(opened))

    def _pick(self, weights: NDArray[Any]) -> Ints:
        """A random column of each row, in proportion to its weight."""
        sums = weights.cumsum(axis=1)
        draws = (1 - self._rng.random(len(sums))) * sums[:, -1]
        picked: Ints = (sums >= draws[:, None]).argmax(axis=1)
        return picked

    def _work(self, count: int) -> Floats:
        stages = self._c.p.stages
        return self._rng.standard_gamma(stages, count) / stages


def _role_rates(c: PaperCluster) -> Floats:
    """The rate of a replica's repair or timeout, by the cluster's situation and the replica's role.

    The situations are: no majority, a majority, and an open ballot.
    """
    rates = np.zeros((3, max(DOWN.values()) + 1))
    for kind, mean in c.repair_times.items():
        rates[:, DOWN[kind]] = 1 / mean
    rates[:2, POOLED] = 1 / c.p.follower_timeout
    rates[1, CANDIDATE] = 1 / c.p.candidate_timeout
    return rates


def _step_means(c: PaperCluster) -> Floats:
    """The mean of each step of a request, as a fixed part and multiples of T_M and of T_R."""
    p, means = c.p, np.zeros((3, _ANSWERED))
    fixed, in_t_m, in_t_r = means
    fixed[_TIMING_OUT], fixed[_COMMIT] = p.client_timeout, p.commit_time
    fixed[_APPLICATION], fixed[_TO_CLIENT] = p.application_time, p.client_delay
    in_t_m[[_CATCH_UP, _TO_MAJORITY, _FROM_MAJORITY]] = 2 * p.missing_terms, 1, 1
    in_t_r[[_TO_LEADER, _TO_REPLICA]] = 1
    return means
