"""Where implementations of RAFT differ from the textbook, as their sources show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError, choices
from raftlab_records.systems import election_rules


@dataclass(frozen=True)
class RaftProfile:
    """How one implementation runs RAFT. The defaults are Figure 2 of the RAFT paper.

    Section numbers are those of Diego Ongaro's dissertation. Durations are in milliseconds.

    Timers:
        counts_ticks: A timeout is a whole number of ticks of the replica's own clock, and each tick
            of a leader is a heartbeat. Ticks that come during a stall count as one.
        keeps_timeout: The timeout is drawn when the term or role changes, not at each heartbeat.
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

    Writes:
        probes_followers: A new leader sends no write until its first append is answered.
        holds_writes: A replica that knows no leader keeps a write until it does.
        drops_forwarded_writes: A write that is lost with a leader gets no answer, not an error.
        one_write_at_a_time: The leader takes a write only when the one before has committed.
        detects_repeated_writes: The retry of a write that got through needs no new entry.
        syncs: The log and the vote reach the disk before the replica answers (3.8).
        sync_blocks: The replica handles nothing during a sync, and then takes all that waited.
        store_commit_ms: If above zero, the state machine stops this often for two syncs.
    """

    counts_ticks: bool = False
    keeps_timeout: bool = False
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
    syncs: bool = True
    sync_blocks: bool = False
    store_commit_ms: float = 0.0


# pysyncobj 0.3.17: syncobj.py.
_PYSYNCOBJ = RaftProfile(
    step_down_resets_timer=False,
    writes_postpone_heartbeats=True,
    answers_stale_terms=False,
    waits_for_a_peer=True,
    connections_outlive_bundle=True,
    syncs=False,
)
# etcd 3.4 to 3.7: raft.go of its library, and etcdserver/raft.go and server.go.
_ETCD = RaftProfile(
    counts_ticks=True,
    keeps_timeout=True,
    new_term_resets_timer=True,
    leader_lease=True,
    check_quorum=True,
    gives_up_when_outvoted=True,
    advances_ticks_on_start=True,
    announces_itself=True,
    works_to_rejoin=True,
    probes_followers=True,
    holds_writes=True,
    drops_forwarded_writes=True,
    sync_blocks=True,
    store_commit_ms=100.0,
)
# Open vSwitch 3.1 to 3.7: ovsdb/raft.c and trigger.c. Its pre-vote depends on the version.
_OVSDB = RaftProfile(
    writes_postpone_heartbeats=True,
    leader_lease=True,
    lease_after_any_reset=True,
    check_quorum=True,
    campaigns_on_step_down=True,
    holds_writes=True,
    drops_forwarded_writes=True,
    one_write_at_a_time=True,
    detects_repeated_writes=True,
)
# OpenDaylight's controller 9.0: the behaviours in sal-akka-raft. Its detector is set below.
_OPENDAYLIGHT = RaftProfile(
    timer_resolution_ms=10.0,
    heartbeats_only_when_idle=True,
    hands_over=True,
    holds_writes=True,
)
PROFILES = {
    "pysyncobj": _PYSYNCOBJ,
    "karaf": _PYSYNCOBJ,
    "etcd": _ETCD,
    "ovsdb": _OVSDB,
    "opendaylight": _OPENDAYLIGHT,
}
# What OpenDaylight's distributions ship for Akka's and Pekko's phi accrual detector and resolver.
STOCK_DETECTOR: Mapping[str, Any] = {
    "heartbeat_interval": "1s",
    "acceptable_heartbeat_pause": "3s",
    "min_std_deviation": "100ms",
    "threshold": 8,
    "reaper_interval": "1s",
}
_STABLE_AFTER_MS = 7000.0


def profile_of(
    raft: str, options: Mapping[str, Any] | None = None, own: Mapping[str, Any] | None = None
) -> RaftProfile:
    """The profile of the implementation `raft`, run with the [driver] table `options`.

    `own` is what a run recorded, or a third party's driver said of itself: fields of `RaftProfile`,
    and optionally `like`, the name of a known implementation to start from. Without it, an unknown
    `raft` is textbook RAFT. Raises InputError for a wrong key or value in `own`.
    """
    options, own = options or {}, dict(own or {})
    like = own.pop("like", raft if raft in PROFILES else None)
    if like is not None and (not isinstance(like, str) or like not in PROFILES):
        raise InputError(f"The profile of {raft}: like: {choices(str(like), PROFILES)}")
    profile = PROFILES[like] if like else RaftProfile()
    if rules := election_rules(raft, options.get("version"), options):
        profile = replace(profile, **rules)
    elif like == "etcd":  # its library leaves pre-vote off
        profile = replace(profile, pre_vote=bool(options.get("pre_vote")))
    elif like == "opendaylight":
        profile = _with_opendaylight_options(profile, options)
    return replace(profile, **{key: _checked(raft, key, value) for key, value in own.items()})


def _checked(raft: str, key: str, value: object) -> Any:
    defaults = {field.name: field.default for field in fields(RaftProfile)}
    if key not in defaults:
        raise InputError(f"The profile of {raft} has no field '{key}'. {choices(key, defaults)}")
    if isinstance(defaults[key], bool):
        if not isinstance(value, bool):
            raise InputError(f"The profile of {raft}: {key} should be true or false.")
        return value
    least = 1 if key == "candidate_divisor" else 0
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= least:
        raise InputError(f"The profile of {raft}: {key} should be a number of at least {least}.")
    if math.isinf(value) and defaults[key] != math.inf:
        raise InputError(f"The profile of {raft}: {key} should be finite.")
    return float(value)


def _deviations_at(phi: float) -> float:
    """By how many standard deviations a heartbeat is late when the detector's level reaches `phi`.

    Phi is minus the decimal logarithm of the chance that the heartbeat is merely late. Akka takes
    the log odds against that to be 1.5976 y + 0.070566 y^3, a shorter tail than the normal one.
    """
    log_odds = phi * math.log(10) + math.log(-math.expm1(-phi * math.log(10)))
    scale = math.sqrt(1.5976 / 0.070566 / 3)
    return 2 * scale * math.sinh(math.asinh(1.5 * log_odds / 1.5976 / scale) / 3)


def _with_opendaylight_options(profile: RaftProfile, options: Mapping[str, Any]) -> RaftProfile:
    given, resolver = options.get("failure_detector", {}), options.get("resolver", {})
    detector = {key: given.get(key, stock) for key, stock in STOCK_DETECTOR.items()}
    deviations = _deviations_at(detector.pop("threshold"))
    ms = {key: parse_duration(value) for key, value in detector.items()}
    detector_ms = ms["heartbeat_interval"] + ms["acceptable_heartbeat_pause"]
    detector_ms += deviations * ms["min_std_deviation"]
    stable_ms = _STABLE_AFTER_MS
    if "stable_after" in resolver:
        stable_ms = parse_duration(resolver["stable_after"])
    resolves = resolver.get("strategy") != "off"
    return replace(
        profile,
        candidate_divisor=float(options.get("candidate_divisor", 1)),
        detector_ms=detector_ms,
        detector_period_ms=ms["heartbeat_interval"],
        detector_check_ms=ms["reaper_interval"],
        downs_minority_after_ms=detector_ms + stable_ms if resolves else math.inf,
    )
