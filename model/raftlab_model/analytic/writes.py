"""When a write is answered, given who leads and which replicas are away."""

from dataclasses import dataclass

import numpy as np

from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.points import AtPoints, Mask, nth, of
from raftlab_model.san.arrays import Floats, Ints

DIALLING_HOPS = 2


@dataclass
class Absences(AtPoints):
    """For each replica: when it fails, runs again, and listens to its peers again.

    One that does not fail does so at infinity, and has run since minus infinity.
    """

    fails_at: Floats
    starts_at: Floats
    listens_at: Floats

    @classmethod
    def none(cls, laws: Laws) -> "Absences":
        never = np.full((laws.cluster.replicas, laws.points.count), np.inf)
        return cls(never, -never, -never)

    def are_down(self, at: Floats) -> Mask:
        return (self.fails_at <= at) & (at < self.starts_at)


@dataclass
class Write(AtPoints):
    """The moments of a write, if its leader lives to answer it."""

    attempted_at: Floats
    appended_at: Floats
    committed_at: Floats
    answer_leaves_at: Floats
    answered_at: Floats


def write(
    laws: Laws,
    leader: Ints,
    attempted_at: Floats,
    away: Absences,
    takes_from: Floats | float = -np.inf,
    send_from: Floats | float = -np.inf,
) -> Write:
    """A write that a client sends to the leader.

    A new leader `takes_from` some moment on, and may `send_from` one for each follower.
    """
    to_client = laws.cluster.client_delays[leader]
    # Half of a write's cost comes before the log, and half after the commit.
    half = laws.write_cost(away.are_down(attempted_at).sum(axis=0)) / 2
    appended_at = np.maximum(attempted_at + to_client + half, takes_from)
    if laws.cluster.jitter_ms and not laws.cluster.write_gap_ms:
        # A link keeps its order, so the entry cannot pass the news of the commit before it.
        behind_at = appended_at - 2 * (half + to_client) + laws.hops(leader)[0]
    else:
        behind_at = np.array(-np.inf)
    committed_at = commit(laws, leader, appended_at, away, send_from, behind_at)
    leaves_at = committed_at + _wait_for_store(laws) + half
    return Write(attempted_at, appended_at, committed_at, leaves_at, leaves_at + to_client)


def commit(
    laws: Laws,
    leader: Ints,
    at: Floats,
    away: Absences,
    send_from: Floats | float = -np.inf,
    arrives_from: Floats | float = -np.inf,
) -> Floats:
    """When a majority has the entry that `leader` appends `at` that moment."""
    cluster, (out, back), syncs = laws.cluster, laws.hops(leader), laws.syncs()
    sent_at = np.maximum(at, send_from)
    stored_at = np.maximum(sent_at + out, arrives_from) + syncs
    linked_at = away.listens_at + DIALLING_HOPS * out
    if (misses := (stored_at > away.fails_at) & (sent_at < linked_at)).any():
        # It refuses the first heartbeat after its return, and is then sent what it lacks.
        caught_up_at = next_heartbeat(laws, at, linked_at) + 2 * out + back + syncs
        stored_at = np.where(misses, caught_up_at, stored_at)
    own = at + of(syncs, leader)
    is_leader = np.arange(cluster.replicas)[:, None] == leader
    found = nth(np.where(is_leader, own, stored_at + back), cluster.majority)
    return np.maximum(found, own) if cluster.raft_profile.sync_blocks else found


def next_heartbeat(laws: Laws, appended_at: Floats, after: Floats) -> Floats:
    """Of a leader that has appended only the retries of one write since `appended_at`."""
    cluster, period = laws.cluster, heartbeat_period_ms(laws)
    phase = period * laws.uniform()
    if cluster.raft_profile.writes_postpone_heartbeats:
        if not cluster.raft_profile.one_write_at_a_time:
            between_ms = cluster.client_timeout_ms + cluster.retry_pause_ms
            between_ms += 2 * cluster.client_delays.max() + laws.ballot_cost("search_cost").mean()
            appended_at = appended_at + (after - appended_at).clip(0) // between_ms * between_ms
        # Each is late by a random amount. Two uniform variables give the sum's spread.
        beats = (after - appended_at).clip(0) / period
        drift_ms = laws.lateness_ms * np.sqrt(beats / 2) * (laws.uniform() + laws.uniform() - 1)
        phase = appended_at + drift_ms
    return phase + period * np.ceil((after - phase) / period)


def heartbeat_period_ms(laws: Laws) -> float:
    counts_ticks = laws.cluster.raft_profile.counts_ticks
    return laws.cluster.heartbeat_period_ms + (0 if counts_ticks else laws.lateness_ms / 2)


def _wait_for_store(laws: Laws) -> Floats | float:
    """A state machine that stops now and then for two syncs holds up the write that meets it."""
    period = laws.cluster.raft_profile.store_commit_ms
    if not period:
        return 0.0
    stops_for = laws.syncs()[:2].sum(axis=0)
    return np.asarray(np.maximum(0, stops_for - laws.uniform() * (period + stops_for)))


def steady_latency(laws: Laws, leader: Ints) -> Floats:
    """Of a write with no failure, at the replica where the cluster's settings have it enter."""
    cluster, size = laws.cluster, laws.cluster.replicas
    found = write(laws, leader, np.zeros(len(leader)), Absences.none(laws))
    if cluster.entry == "leader":
        return found.answered_at
    if named := cluster.named(cluster.entry):
        entry = np.full(len(leader), named[0])
    else:
        skips = cluster.entry == "follower"
        entry = (leader + skips + (laws.uniform() * (size - skips)).astype(int)) % size
    out, back = laws.hops(leader)
    forwarding = (of(out + back, entry) + laws.cost("forward_cost")) * (entry != leader)
    farther = cluster.client_delays[entry] - cluster.client_delays[leader]
    return np.asarray(found.answered_at + forwarding + 2 * farther)
