"""The client's rule: it notices a reset or times out, polls for the leader, and writes again."""

import itertools
from dataclasses import dataclass

import numpy as np

from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.points import AtPoints, Mask, nth, of
from raftlab_model.analytic.writes import DIALLING_HOPS, Absences, Write, commit, write
from raftlab_model.san.arrays import Floats, Ints

_NOT_APPENDED = 100  # longer than any log


@dataclass
class Client(AtPoints):
    """A client whose leader is gone, and its unanswered write."""

    notices_at: Floats
    times_out: Mask  # nothing tells it of the failure
    hangs: Mask  # at a deposed leader, which answers if the write commits after all
    counts: Mask  # whether that answer would end the outage
    entry: Ints  # a log of this length has the write
    was_committed: Mask
    has_connections: Mask

    @property
    def was_appended(self) -> Mask:
        return self.entry < _NOT_APPENDED


def waiting_client(
    laws: Laws,
    pending: Write,
    lost_at: Floats,
    *,
    entry: Ints,
    counts: Mask,
    crashed: Mask,
    silently: Mask,
    stays_connected: Mask,
    to_leader_ms: Floats,
) -> Client:
    """The client of a leader that `crashed`, perhaps `silently`, or else stepped down."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    attempts = np.ceil((lost_at - pending.attempted_at) / cluster.client_timeout_ms).clip(1)
    times_out_at = pending.attempted_at + attempts * cluster.client_timeout_ms
    refused_at = np.maximum(lost_at, pending.attempted_at + to_leader_ms) + to_leader_ms
    hangs = ~crashed & profile.drops_forwarded_writes & laws.corrections.client
    times_out = crashed & silently & laws.corrections.client
    return Client(
        notices_at=np.where(times_out | hangs, times_out_at, refused_at) + to_leader_ms,
        times_out=times_out,
        hangs=hangs,
        counts=counts | (attempts > 1),
        entry=np.where(pending.appended_at < lost_at, entry, _NOT_APPENDED),
        was_committed=pending.committed_at < lost_at,
        has_connections=stays_connected & profile.connections_outlive_bundle,
    )


def retried(laws: Laws, leader: Ints, stalled: Write, away: Absences) -> Floats:
    """When a write is answered that waits at a living leader, with attempts that may time out."""
    cluster, to_client = laws.cluster, laws.cluster.client_delays[leader]
    waits_ms = stalled.answered_at - stalled.attempted_at
    if not (laws.corrections.client and (waits_ms > cluster.client_timeout_ms).any()):
        return stalled.answered_at
    gives_up_at = stalled.attempted_at + cluster.client_timeout_ms
    never = np.full(away.fails_at.shape, -np.inf)
    notices_at = gives_up_at + to_client
    search_ms = _found_at(laws, leader, notices_at, gives_up_at, never, away) - gives_up_at
    period_ms = cluster.client_timeout_ms + search_ms
    retries = np.floor((waits_ms + search_ms) / period_ms)
    # The last attempt may come too late to commit with the first.
    dialled_at = stalled.attempted_at + retries * period_ms + 2 * to_client
    last = write(laws, leader, dialled_at, Absences.none(laws))
    if cluster.raft_profile.detects_repeated_writes:
        last.answered_at -= last.committed_at - last.appended_at
    return np.maximum(stalled.answered_at, np.where(retries > 0, last.answered_at, -np.inf))


def served_at(
    laws: Laws, client: Client, leader: Ints, elected_at: Floats, away: Absences, logs: Ints
) -> Floats:
    """When the client has its answer, if `leader` is elected with these `logs` around it."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    (out, back), to_client = laws.hops(leader), cluster.client_delays[leader]
    # A new leader first commits an empty entry, and learns from the answers whose log is short.
    corrected_at = elected_at + (logs < of(logs, leader)) * (out + back)
    settled_at = commit(laws, leader, elected_at, away, corrected_at)
    released_at = settled_at + cluster.quorum_round_trips[leader] / 2
    has_entry = of(logs, leader) >= client.entry
    is_released = client.hangs & has_entry & (released_at < client.notices_at)

    serves_at = np.full(logs.shape, -np.inf)
    if profile.announces_itself:  # a restarted replica first writes to the log itself
        hears_at = np.maximum(elected_at, away.listens_at + DIALLING_HOPS * out)
        is_leader = np.arange(cluster.replicas)[:, None] == leader
        forwarded_at = np.where(is_leader, elected_at, hears_at + 2 * out + back)
        announced_at = forwarded_at + settled_at - elected_at + laws.write_cost() / 2
        serves_at = np.where(away.fails_at < np.inf, announced_at, -np.inf)
    notices_at = np.where(is_released, released_at, client.notices_at)
    attempted_at = _found_at(laws, leader, notices_at, elected_at, serves_at, away)
    attempted_at += 2 * to_client * (~client.has_connections & laws.corrections.client)

    takes_from = elected_at + profile.sync_blocks * of(laws.syncs(), leader)
    if profile.one_write_at_a_time:
        takes_from = np.where(has_entry & ~client.was_committed, settled_at, takes_from)
    # A write that misses a probe waits for the answer to it.
    misses_probe = profile.probes_followers & (attempted_at + to_client >= corrected_at)
    send_from = corrected_at + laws.syncs() + misses_probe * (out + back)
    again = write(laws, leader, attempted_at, away, takes_from, send_from)
    answering_ms = again.answered_at - again.committed_at
    is_repeat = has_entry & ~is_released & profile.detects_repeated_writes
    answered_at = np.where(is_repeat, again.appended_at + answering_ms, again.answered_at)
    ends_at_release = is_released & client.counts
    return np.asarray(np.where(ends_at_release, released_at + answering_ms, answered_at))


def _found_at(
    laws: Laws,
    leader: Ints,
    notices_at: Floats,
    elected_at: Floats,
    serves_at: Floats,
    away: Absences,
) -> Floats:
    """A poll ends once the leader and a majority have answered, or else after a retry pause."""
    cluster, there_ms = laws.cluster, laws.cluster.client_delays[:, None]
    leads_at = np.maximum(elected_at, of(serves_at, leader))
    if not laws.corrections.client:
        return np.asarray(leads_at)
    is_down = away.are_down(leads_at)
    is_silent = np.where(is_down, cluster.silent_hardware, serves_at > leads_at)
    period_ms = (2 * there_ms + is_silent * cluster.retry_pause_ms).max(axis=0)
    period_ms = np.maximum(period_ms, cluster.retry_pause_ms)
    polls_at = np.where(notices_at > leads_at, notices_at, leads_at + period_ms * laws.uniform())
    if pauses := cluster.retry_pauses_ms:
        polls_at = notices_at
        for pause_ms in itertools.chain(pauses, itertools.repeat(pauses[-1])):
            if not (is_early := polls_at < leads_at).any():
                break
            polls_at = polls_at + is_early * pause_ms
    answers = ~away.are_down(polls_at) & (serves_at <= polls_at)
    farthest_ms = nth(np.where(answers, there_ms, np.inf), cluster.majority)
    to_leader_ms = cluster.client_delays[leader]
    lasts_ms = np.minimum(period_ms, 2 * np.maximum(farthest_ms, to_leader_ms))
    return np.asarray(polls_at + lasts_ms - to_leader_ms + laws.ballot_cost("search_cost"))
