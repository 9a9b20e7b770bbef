"""Integrates the formulas over the timers, round by round, and collects the steps of the SAN.

Each round starts from what the lost rounds before it left behind, such as clocks that tick
together. Those points are multiplied, so that a rare round is integrated as finely as the first.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from raftlab_model.analytic.ballot import (
    Ballot,
    Voters,
    deadlines,
    hold_ballot,
    past_hopeless_tries,
    timeouts,
)
from raftlab_model.analytic.client import Client, served_at
from raftlab_model.analytic.failure import aftermath
from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.points import AtPoints, Mask, nth, of
from raftlab_model.analytic.steps import Milestone, Steps, Walk
from raftlab_model.analytic.writes import Absences, steady_latency
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.san.arrays import Floats, Ints

LAST_ROUND = 4
"""Later rounds are taken to be like this one."""

_MOST_ROUNDS = 80  # those without a majority included
_NEGLIGIBLE = 1e-10
_LATER_SHARE = 4  # later rounds get this many times fewer points
_CONTESTED_SHARE = 8  # at least one point in so many should be a close race
_MOST_COPIES = 16
_ENOUGH_LOST = 30


@dataclass
class Paths:
    """The steps of the client, and those of the cluster until it has a new leader.

    Each replica leads at first at an equal share of the points, whose weights sum to one.
    `successors[i, j]` is the chance that j leads after i did. The integration says nothing of the
    slowest `unresolved` share of the paths, and follows only some beyond `followed_until`.
    """

    successors: Floats
    unresolved: float
    followed_until: float = math.inf
    brief_reigns: float = 0.0  # the mean number of winners that are deposed at once
    of_client: list[Steps] = field(default_factory=list)
    of_cluster: list[Steps] = field(default_factory=list)


@dataclass
class _Election(AtPoints):
    of_client: Walk
    of_cluster: Walk
    voters: Voters
    client: Client
    away: Absences


def integrate(laws: Laws, failures: Failures | None, fewest: float = _NEGLIGIBLE) -> Paths:
    """With no `failures`, these are steady writes. It stops once only `fewest` paths go on."""
    size, count = laws.cluster.replicas, laws.points.count
    leader = np.arange(count) % size
    paths = Paths(np.zeros((size, size)), unresolved=3 / count)
    if failures is None:
        walk = Walk.start(leader, np.ones(count), np.zeros(count))
        paths.of_client.append(walk.reach(Milestone.SERVED, steady_latency(laws, leader)))
        return paths
    found = aftermath(laws, failures, leader)
    walk, is_served = Walk.start(leader, found.weight, found.waited_ms), found.served_at < np.inf
    paths.of_client.append(walk.reach(Milestone.SERVED, found.served_at))
    paths.successors += np.diag(np.bincount(leader, walk.weight * is_served))
    client = found.client
    # A retry of a write that got through is answered sooner, so it has a milestone of its own.
    is_repeat = client.was_appended & laws.cluster.raft_profile.detects_repeated_writes
    timed_out_at = np.where(client.times_out & ~is_served, client.notices_at, np.inf)
    paths.of_client.append(walk.reach(Milestone.CLIENT_TIMED_OUT + is_repeat, timed_out_at))
    election = _Election(
        walk, Walk.start(leader, found.weight, found.waited_ms), found.voters, client, found.away
    )
    election = election.at(np.flatnonzero(~is_served))
    for rounds in range(_MOST_ROUNDS):
        # It takes a second round to tell how the later ones go.
        if election.of_client.weight.sum() <= (fewest if rounds > 1 else 0) * size:
            break
        held = _held(laws, election, is_first=not rounds, fewest=fewest)
        election = _record(laws, paths, *held)
    paths.unresolved = max(paths.unresolved, election.of_client.weight.sum() / size)
    return paths


def _held(
    laws: Laws, election: _Election, is_first: bool, fewest: float
) -> tuple[_Election, Ballot]:
    """The next round. If it is hardly ever lost, it takes more points to tell how often."""
    share = election.of_client.weight.sum() / laws.cluster.replicas
    for wanted in (laws.points.count // _LATER_SHARE, 2 * laws.points.count):
        drawn = _with_timeouts(laws, election, wanted, is_first)
        ballot = hold_ballot(laws.at(len(drawn.of_client.weight)), drawn.voters)
        is_enough = np.isinf(ballot.won_at).sum() >= _ENOUGH_LOST
        if is_enough or share * _ENOUGH_LOST / wanted < 1000 * fewest:
            break
    return drawn, ballot


def _record(laws: Laws, paths: Paths, election: _Election, ballot: Ballot) -> _Election:
    """Follow the points at which the round is won to their end, and return the others."""
    walk, notices_at = election.of_client, election.client.notices_at
    if laws.cluster.retry_pauses_ms:  # its answer comes with a try, however the rounds went
        notices_at = np.full(len(notices_at), np.inf)
    is_won = ballot.won_at < np.inf
    paths.unresolved = 3 * float(walk.weight.mean()) / len(paths.successors) * is_won.all()

    paths.brief_reigns += float(walk.weight @ ballot.was_deposed) / len(paths.successors)

    # Rounds without a majority, and those before the client looks, are part of a longer step.
    lost_at = np.where(~is_won & ballot.had_majority, ballot.began_at, np.inf)
    paths.of_cluster.append(election.of_cluster.lose_round(lost_at, LAST_ROUND))
    seen_at = np.where(lost_at > notices_at, lost_at, np.inf)
    paths.of_client.append(walk.lose_round(seen_at, LAST_ROUND))
    is_left = walk.rounds_lost > LAST_ROUND + 1
    paths.followed_until = ballot.began_at[is_left].min(initial=paths.followed_until)

    index = np.flatnonzero(is_won)
    won, winner, elected_at = election.at(index), ballot.winner[index], ballot.won_at[index]
    np.add.at(paths.successors, (won.of_client.first_leader, winner), won.of_client.weight)
    paths.of_cluster.append(won.of_cluster.reach(Milestone.LEADER, elected_at))
    seen_at = np.where(elected_at > notices_at[index], elected_at, np.inf)
    answered_at = served_at(
        laws.at(len(index)), won.client, winner, elected_at, won.away, won.voters.log
    )
    paths.of_client += [
        won.of_client.reach(Milestone.LEADER + _first_of_its_kind(laws.cluster)[winner], seen_at),
        won.of_client.reach(Milestone.SERVED, answered_at),
    ]
    return replace(election, voters=ballot.after).at(np.flatnonzero(~is_won & ~is_left))


def _first_of_its_kind(cluster: Cluster) -> Ints:
    """For each replica, the first that would serve the client in the same way as the leader."""
    seen: dict[str, int] = {}
    keys = zip(cluster.client_delays, np.sort(cluster.round_trips).tolist(), strict=True)
    return np.array([seen.setdefault(repr(key), index) for index, key in enumerate(keys)])


def _with_timeouts(laws: Laws, election: _Election, wanted: int, is_first: bool) -> _Election:
    """Multiply the points and give them their timeouts. Close races keep more of their copies."""
    count = len(election.of_client.weight)
    copies = math.ceil(wanted / count)

    def drawn(copies: int) -> tuple[Ints, Voters, Mask]:
        index = np.arange(count).repeat(copies)
        voters, own = election.voters.at(index), laws.at(len(index))
        voters.timeout = timeouts(own, voters, in_order=is_first or copies > 1)
        voters = past_hopeless_tries(own, voters) if is_first else voters
        return index, voters, _is_contested(own, voters)

    index, voters, contested = drawn(copies)
    more = min(_MOST_COPIES, len(index) // (_CONTESTED_SHARE * max(1, contested.sum())))
    shares = np.full(len(index), 1 / copies)
    if more > 1:
        index, voters, contested = drawn(copies * more)
        kept = np.flatnonzero(contested | (np.arange(len(index)) % more == 0))
        index, voters = index[kept], voters.at(kept)
        shares = np.where(contested[kept], 1 / more, 1) / copies
    election = replace(election.at(index), voters=voters)
    election.of_client.weight = election.of_cluster.weight = election.of_client.weight * shares
    return election


def _is_contested(laws: Laws, voters: Voters) -> Mask:
    """Whether the first to stand may well lose. A wrong guess costs accuracy, but adds no bias."""
    cluster, due = laws.cluster, deadlines(laws, voters)
    first, cost = due.min(axis=0), laws.components.get("request_cost")
    reach_ms = cluster.links.max() + cluster.jitter_ms + laws.at(16).syncs().max()
    reach_ms += 2 * cost.mean if cost else 0
    # A lease costs a pre-vote, but the round may still be won by another.
    lease_until = -np.inf if cluster.raft_profile.pre_vote else voters.lease_until
    hindered_until = nth(np.maximum(lease_until, voters.listens_at), cluster.majority)
    # It takes enough rivals to share out those who can vote, with no majority for any.
    present = (np.maximum(voters.listens_at + 2 * reach_ms, voters.lease_until) < first).sum(axis=0)
    present = np.maximum(present, cluster.majority)
    can_split = (due < first + reach_ms).sum(axis=0) * (cluster.majority - 1) >= present
    is_behind = of(voters.log, due.argmin(axis=0)) < voters.log.max(axis=0)
    return np.asarray(can_split | is_behind | (first < hindered_until))
