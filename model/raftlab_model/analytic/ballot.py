"""One round of an election, as a formula of the replicas' timers.

A round holds all who stand before any timer can run out for the second time. Arrays with two
replicas' axes have the candidate on the first and the voter on the second.
"""

from dataclasses import dataclass, replace

import numpy as np

from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.points import AtPoints, Mask, nth, of
from raftlab_model.analytic.writes import DIALLING_HOPS
from raftlab_model.san.arrays import Floats, Ints

TO_BE_DRAWN = np.nan


@dataclass
class Voters(AtPoints):
    """What each replica brings to a round."""

    timer_from: Floats
    timeout: Floats  # or TO_BE_DRAWN
    tick_phase: Floats
    hurries_at: Floats  # when it advances its ticks after a restart
    lease_until: Floats  # it ignores requests for its vote before then
    breaks_leases: Mask  # as a restarted leader may
    listens_at: Floats
    term: Ints
    has_voted: Mask
    is_candidate: Mask
    log: Ints  # only the order of these lengths matters


@dataclass
class Ballot(AtPoints):
    """How a round ends. If nobody wins it, `won_at` is infinite."""

    began_at: Floats
    won_at: Floats
    winner: Ints
    was_deposed: Mask  # whether it had a winner, whom a later term deposed at once
    had_majority: Mask  # whether a majority was there to vote
    after: Voters


def timeouts(laws: Laws, voters: Voters, in_order: bool = False) -> Floats:
    """Those that the voters have, and new ones for the others."""
    divisor = laws.cluster.raft_profile.candidate_divisor
    new = laws.timeouts(np.where(voters.is_candidate, divisor, 1.0), in_order)
    return np.where(np.isnan(voters.timeout), new, voters.timeout)


def deadlines(laws: Laws, voters: Voters) -> Floats:
    """When each replica's timer runs out, unless a request for its vote comes first."""
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    due = voters.timer_from + voters.timeout
    if profile.advances_ticks_on_start and laws.counts_ticks:
        skipped = cluster.election_ms[0] - 2 * cluster.heartbeat_ms
        hurries = (voters.timer_from < voters.hurries_at) & (voters.hurries_at < due)
        due = np.where(hurries, np.maximum(voters.hurries_at, due - skipped), due)
    if profile.waits_for_a_peer and (nth(voters.listens_at, 2) > due.min(axis=0)).any():
        linked_at = _linked_at(laws, voters)
        linked_at[np.diag_indices(cluster.replicas)] = np.inf
        due = np.maximum(due, linked_at.min(axis=1))
    return due


def past_hopeless_tries(laws: Laws, voters: Voters) -> Voters:
    """A restarted replica may time out while the leases still hold, and then only waits again.

    That must not begin a round, or the round would end amid the timeouts that matter.
    """
    cluster, profile = laws.cluster, laws.cluster.raft_profile
    if not (profile.advances_ticks_on_start and laws.counts_ticks):
        return voters
    due = deadlines(laws, voters)
    heeded_from = nth(voters.lease_until, cluster.majority if profile.pre_vote else 2)
    is_hopeless = due + cluster.links.max() + cluster.jitter_ms < heeded_from
    stood = is_hopeless & (not profile.pre_vote)
    after = _with_timers_reset(
        laws, voters, np.where(stood, due, -np.inf), np.where(is_hopeless, due, -np.inf), stood
    )
    return replace(after, timeout=timeouts(laws, after), term=voters.term + stood)


def hold_ballot(laws: Laws, voters: Voters) -> Ballot:
    cluster, profile, size = laws.cluster, laws.cluster.raft_profile, laws.cluster.replicas
    due, linked_at, own = deadlines(laws, voters), _linked_at(laws, voters), np.arange(size)
    first = due.min(axis=0)
    times_out = due < first + _shortest_timeout_ms(laws)
    lease_until = voters.lease_until[None] if laws.corrections.split_votes else -np.inf
    if profile.checks_periodically:
        lease_until = np.where(voters.breaks_leases[:, None], -np.inf, lease_until)
    up_to_date = voters.log[:, None] >= voters.log[None]

    stands_at = np.where(times_out, due, np.inf)
    if profile.pre_vote:
        stands_at = _pre_vote(laws, voters, stands_at, linked_at, lease_until, up_to_date)
    leaves_at = stands_at + laws.syncs() + laws.ballot_cost("request_cost", True)
    arrives_at = leaves_at[:, None] + laws.links()
    arrives_at[(leaves_at[:, None] < linked_at) | (arrives_at < lease_until)] = np.inf
    arrives_at[own, own] = stands_at
    # Without split votes, a request keeps the others from standing as soon as it is made.
    known_at = arrives_at
    if not laws.corrections.split_votes:
        known_at = np.where(arrives_at < np.inf, stands_at[:, None], np.inf)
    stands, term = _candidates(laws, voters, stands_at, known_at, up_to_date)
    arrives_at = np.where(stands[:, None], arrives_at, np.inf)

    heard = arrives_at < np.inf
    grants = _grants(voters, term, arrives_at, heard & up_to_date)
    answers_at = arrives_at + (laws.syncs() + laws.ballot_cost("vote_cost", True))[None]
    answers_at = (answers_at + laws.links().transpose(1, 0, 2)).transpose(1, 0, 2)
    answers_at[own, own] = arrives_at[own, own]
    won_at = nth(np.where(grants.transpose(1, 0, 2), answers_at, np.inf), cluster.majority)
    outranked = (term[:, None] > term[None]) & (arrives_at < won_at[None])
    won_at[outranked.any(axis=0)] = np.inf

    resets_at = np.where(stands, stands_at, -np.inf)
    if profile.gives_up_when_outvoted and profile.step_down_resets_timer:
        refusals_at = np.where(grants.transpose(1, 0, 2), np.inf, answers_at)
        outvoted_at = nth(refusals_at, size - cluster.majority + 1)
        resets_at = np.where(outvoted_at < np.inf, outvoted_at, resets_at)
    highest = np.maximum(voters.term, (heard * term[:, None]).max(axis=0))
    at_highest = heard & (term[:, None] == highest[None])
    voted_at = np.where(grants, arrives_at, -np.inf).max(axis=0)
    resets_at = np.maximum(resets_at, voted_at)
    if profile.new_term_resets_timer:
        told_at = np.where(at_highest, arrives_at, np.inf).min(axis=0)
        resets_at = np.maximum(resets_at, np.where(highest > voters.term, told_at, -np.inf))
    is_candidate = stands & (term == highest)
    after = replace(
        _with_timers_reset(
            laws, voters, resets_at, np.where(times_out, due, -np.inf), is_candidate
        ),
        term=highest,
        has_voted=(grants & at_highest).any(axis=0) | (voters.has_voted & (highest == voters.term)),
    )
    winner, won = won_at.argmin(axis=0), won_at.min(axis=0)
    had_winner = won < np.inf
    if profile.answers_stale_terms and np.ptp(voters.term, axis=0).any():
        after, won = _unless_deposed(laws, after, winner, won, voters.term > of(term, winner))
    had_majority = nth(voters.listens_at, cluster.majority) < first
    if profile.checks_periodically:  # while the others know their leader, no one gets to stand
        had_majority &= stands.any(axis=0)
    return Ballot(first, won, winner, had_winner & np.isinf(won), had_majority, after)


def _unless_deposed(
    laws: Laws, voters: Voters, winner: Ints, won_at: Floats, is_ahead: Mask
) -> tuple[Voters, Floats]:
    """A replica in a later term answers the winner's first append, and so ends its reign.

    The others have taken that append for a leader's by then.
    """
    cluster, profile, (out, back) = laws.cluster, laws.cluster.raft_profile, laws.hops(winner)
    hears = (voters.listens_at + DIALLING_HOPS * out < won_at) & (won_at < np.inf)
    objects = hears & is_ahead
    is_deposed, is_winner = objects.any(axis=0), np.arange(cluster.replicas)[:, None] == winner
    follows = hears & ~objects & is_deposed
    deposed_at = won_at + np.where(objects, out + back, np.inf).min(axis=0)
    reset_at = np.where(follows, np.where(is_winner, deposed_at, won_at + out), 0.0)
    timer_from = np.where(follows, laws.timer_start(reset_at, voters.tick_phase), voters.timer_from)
    has_lease = profile.leader_lease & (~is_winner | profile.lease_after_any_reset)
    lease_until = timer_from + laws.lease_ms * has_lease
    after = replace(
        voters,
        timer_from=timer_from,
        timeout=np.where(follows, TO_BE_DRAWN, voters.timeout),
        lease_until=np.where(follows, lease_until, voters.lease_until),
        term=np.where(follows & is_winner, voters.term.max(axis=0), voters.term),
        is_candidate=voters.is_candidate & ~follows,
        log=np.where(follows, voters.log.max(axis=0) + 1, voters.log),
    )
    return after, np.where(is_deposed, np.inf, won_at)


def _linked_at(laws: Laws, voters: Voters) -> Floats:
    both_listen_at = np.maximum(voters.listens_at[:, None], voters.listens_at[None])
    return np.asarray(both_listen_at + DIALLING_HOPS * laws.cluster.delays[:, :, None])


def _shortest_timeout_ms(laws: Laws) -> float:
    cluster = laws.cluster
    shortest_ms = cluster.silence_ms[0] / cluster.raft_profile.candidate_divisor
    return shortest_ms * (1 - 1e-9)


def _pre_vote(
    laws: Laws,
    voters: Voters,
    asks_at: Floats,
    linked_at: Floats,
    lease_until: Floats | float,
    up_to_date: Mask,
) -> Floats:
    """When each replica has a majority's word that it could win."""
    arrives_at = asks_at[:, None] + laws.links()
    grants = (asks_at[:, None] >= linked_at) & (voters.term[:, None] >= voters.term[None])
    if not laws.cluster.raft_profile.grants_every_pre_vote:
        grants &= up_to_date & (arrives_at >= lease_until)
    answers_at = np.where(grants, arrives_at + laws.write_cost(each=True)[None], np.inf)
    answers_at = answers_at.transpose(1, 0, 2) + laws.links()
    own = np.arange(len(asks_at))
    answers_at[own, own] = asks_at
    return nth(answers_at, laws.cluster.majority)


def _candidates(
    laws: Laws, voters: Voters, stands_at: Floats, arrives_at: Floats, up_to_date: Mask
) -> tuple[Mask, Ints]:
    """Who stands, and in which term. A request that comes first may restart a replica's timer.

    Each depends only on those who stood before it, so repeating the rule settles them in turn.
    """
    profile, in_time = laws.cluster.raft_profile, arrives_at < stands_at[None]
    ready = stands = stands_at < np.inf
    term = voters.term + 1
    for _ in stands_at:
        comes_first = in_time & stands[:, None]
        restarts = comes_first & up_to_date & _is_open(voters, term)
        if profile.new_term_resets_timer or profile.pre_vote:
            restarts |= comes_first & (term[:, None] > voters.term[None])
        before = stands, term
        stands = ready & ~restarts.any(axis=0)
        term = np.maximum(voters.term, (comes_first * term[:, None]).max(axis=0)) + 1
        if (before[0] == stands).all() and (before[1] == term)[stands].all():
            break
    return stands, term


def _is_open(voters: Voters, term: Ints) -> Mask:
    """Whether each voter came to the round with a vote to give in each candidate's term."""
    return np.asarray(term[:, None] >= (voters.term + voters.has_voted)[None])


def _grants(voters: Voters, term: Ints, arrives_at: Floats, eligible: Mask) -> Mask:
    """A vote goes to the first who may have it, unless the voter has heard of a later term."""
    eligible = eligible & _is_open(voters, term)
    grants = eligible.copy()
    for rival, rivals_term in enumerate(term):
        excludes = (rivals_term > term)[:, None] | (rivals_term == term)[:, None] & eligible[rival]
        grants &= ~(excludes & (arrives_at[rival] < arrives_at))
    return grants


def _with_timers_reset(
    laws: Laws, voters: Voters, resets_at: Floats, timed_out_at: Floats, is_candidate: Mask
) -> Voters:
    """A replica that timed out and did nothing else has lost a pre-vote."""
    profile = laws.cluster.raft_profile
    redraws = resets_at > -np.inf
    resets_at = np.where(redraws, resets_at, timed_out_at)
    is_reset = resets_at > -np.inf
    timer_from = np.where(
        is_reset, laws.timer_start(resets_at, voters.tick_phase), voters.timer_from
    )
    has_lease = redraws & ~is_candidate & (profile.leader_lease and profile.lease_after_any_reset)
    lease_until = np.where(has_lease, timer_from + laws.lease_ms, -np.inf)
    redraws |= is_reset & (not profile.keeps_timeout or not laws.corrections.timers)
    return replace(
        voters,
        timer_from=timer_from,
        timeout=np.where(redraws, TO_BE_DRAWN, voters.timeout),
        hurries_at=np.where(resets_at >= voters.hurries_at, -np.inf, voters.hurries_at),
        lease_until=np.where(is_reset, lease_until, voters.lease_until),
        is_candidate=np.where(is_reset, is_candidate, voters.is_candidate),
    )
