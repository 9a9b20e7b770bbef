"""Where implementations of RAFT differ from the textbook, as their sources show."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from raftlab_records.errors import InputError, choices

TIMER_RULES = ("counts_ticks", "checks_periodically")
"""At most one of them holds. With neither, a timeout is drawn afresh at each message."""


@dataclass(frozen=True)
class RaftProfile:
    """How one implementation runs RAFT. The defaults are Figure 2 of the RAFT paper.

    Section numbers are those of Diego Ongaro's dissertation. Durations are in milliseconds.

    Timers:
        counts_ticks: A timeout is a whole number of ticks of the replica's own clock, and each tick
            of a leader is a heartbeat. Ticks that come during a stall count as one.
        keeps_timeout: The timeout is drawn when the term or role changes, not at each heartbeat.
        checks_periodically: No message restarts a follower's timer. Whenever it runs out, the
            follower stands if it has heard nothing for the least timeout. A lease lasts until then,
            and does not hold against the leader itself, which may have restarted.
        timeout_law: If the timer fits no rule: its measured quantiles at equal steps, as multiples
            of the least timeout that was set.
        heartbeat_factor: Heartbeats are this many times further apart than was set.
        new_term_resets_timer: A newer term restarts the timer, even if the vote is refused.
        step_down_resets_timer: A deposed leader or candidate waits for a whole timeout.
        timer_resolution_ms: Timers fire up to this much late.
        candidate_divisor: A candidate's timeout is this many times shorter than a follower's.
        writes_postpone_heartbeats: A heartbeat comes a whole period after the last append.
        heartbeats_only_when_idle: A heartbeat is left out if a follower answered within a period.

    Elections:
        pre_vote: A replica asks whether it could win before it starts a new term (9.6).
        grants_every_pre_vote: The answer is yes even under a lease, and whatever the asker's log.
        leader_lease: A replica ignores vote requests for the least timeout after it heard from a
            leader (4.2.3).
        lease_after_any_reset: It does so after its start and after a vote too.
        check_quorum: A leader that no majority answered for a timeout steps down (6.2).
        campaigns_on_step_down: It then stands again at once.
        answers_stale_terms: An append or a pre-vote from an older term is told of the newer one.
        gives_up_when_outvoted: A candidate that a majority has refused becomes a follower.
        waits_for_a_peer: A replica with no connection starts no election.
        hands_over: A leader whose bundle is stopped tells a follower to stand at once (3.10).
        hands_over_on_stop: So does a leader whose server is asked to end.
        hands_over_to_oldest: It takes the follower that has been connected for longest.
        detector_ms: If above zero, a follower stands only once a failure detector holds the leader
            to be unreachable, which it does this long after the leader's last sign of life.
        detector_period_ms: The time between those signs of life.
        detector_check_ms: The time between the detector's checks.
        downs_minority_after_ms: Members without a majority end their own process after this long.

    Restarts:
        advances_ticks_on_start: All but two ticks of the least timeout are skipped.
        announces_itself: A restarted replica serves no client until it has written to the log.
        connections_outlive_bundle: The process holds the clients' connections, not the bundle.
        works_to_rejoin: Rejoining is work for each peer, so it slows down in a larger cluster.

    Writes and reads:
        probes_followers: A new leader sends no write until its first append is answered.
        holds_writes: A replica that knows no leader keeps a write until it does.
        drops_forwarded_writes: A write that is lost with a leader gets no answer, not an error.
        one_write_at_a_time: The leader takes a write only when the one before has committed.
        detects_repeated_writes: The retry of a write that got through needs no new entry.
        reads_wait_for_log: A local read waits until its replica's whole log is committed.
        syncs: The log and the vote reach the disk before the replica answers (3.8).
        sync_blocks: The replica handles nothing during a sync, and then takes all that waited.
        store_commit_ms: If above zero, the state machine stops this often for two syncs.

    `undetermined` names the rules among these that may as well be the opposite.
    """

    counts_ticks: bool = False
    keeps_timeout: bool = False
    checks_periodically: bool = False
    timeout_law: tuple[float, ...] = ()
    heartbeat_factor: float = 1.0
    new_term_resets_timer: bool = False
    step_down_resets_timer: bool = True
    timer_resolution_ms: float = 0.0
    candidate_divisor: float = 1.0
    writes_postpone_heartbeats: bool = False
    heartbeats_only_when_idle: bool = False

    pre_vote: bool = False
    grants_every_pre_vote: bool = False
    leader_lease: bool = False
    lease_after_any_reset: bool = False
    check_quorum: bool = False
    campaigns_on_step_down: bool = False
    answers_stale_terms: bool = True
    gives_up_when_outvoted: bool = False
    waits_for_a_peer: bool = False
    hands_over: bool = False
    hands_over_on_stop: bool = False
    hands_over_to_oldest: bool = False
    detector_ms: float = 0.0
    detector_period_ms: float = 0.0
    detector_check_ms: float = 0.0
    downs_minority_after_ms: float = math.inf

    advances_ticks_on_start: bool = False
    announces_itself: bool = False
    connections_outlive_bundle: bool = False
    works_to_rejoin: bool = False

    probes_followers: bool = False
    holds_writes: bool = False
    drops_forwarded_writes: bool = False
    one_write_at_a_time: bool = False
    detects_repeated_writes: bool = False
    reads_wait_for_log: bool = False
    syncs: bool = True
    sync_blocks: bool = False
    store_commit_ms: float = 0.0

    undetermined: tuple[str, ...] = ()

    def alternatives(self) -> list["RaftProfile"]:
        """This profile with each undetermined rule reversed in turn."""
        found = []
        for name in self.undetermined:
            changes: dict[str, Any] = dict.fromkeys(
                TIMER_RULES if name in TIMER_RULES else (), False
            )
            changes[name] = not getattr(self, name)
            found.append(replace(self, undetermined=(), **changes))
        return list(dict.fromkeys(found))


def checked_field(raft: str, key: str, value: object) -> Any:
    """`value` as the field `key` of `raft`'s profile. Raises InputError if either is wrong."""
    defaults = {field.name: field.default for field in fields(RaftProfile)}
    if key not in defaults:
        raise InputError(f"The profile of {raft} has no field '{key}'. {choices(key, defaults)}")
    if isinstance(defaults[key], bool):
        if not isinstance(value, bool):
            raise InputError(f"The profile of {raft}: {key} should be true or false.")
        return value
    if isinstance(defaults[key], tuple):
        items = tuple(value) if isinstance(value, tuple | list) else (None,)
        if key == "undetermined":
            if not all(isinstance(defaults.get(str(name)), bool) for name in items):
                raise InputError(f"The profile of {raft}: {key} should list rules by their names.")
        elif not all(type(x) in (int, float) and 0 < x < math.inf for x in items) or (
            list(items) != sorted(items) or len(items) == 1
        ):
            raise InputError(f"The profile of {raft}: {key} should list rising numbers above 0.")
        return items
    least = {"candidate_divisor": 1, "heartbeat_factor": 0.001}.get(key, 0)
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= least:
        raise InputError(f"The profile of {raft}: {key} should be a number of at least {least}.")
    if math.isinf(value) and defaults[key] != math.inf:
        raise InputError(f"The profile of {raft}: {key} should be finite.")
    return float(value)
