"""The request, failure and recovery SANs, with the paper's names wherever it gives them.

A running replica is the leader (LeaderUp), a follower (FollowersUp), in the election pool
(InitElectionPool), a candidate (AnnounceCandidateRole), or the owner of the one open Ballot.

The cluster is available exactly when it has a leader. Where the paper's text leaves a choice open,
ours is marked (*).

The delays named T, the catch-up and the ballot are Erlang, which stands in for a fixed delay. All
other times are exponential. T_M, from the leader to a majority, grows as followers fail: with F of
them up, it is T_Mbest (C - 1) / F. A delay whose mean changes keeps the stage that it has reached
(*).

Recovery:

- Failed replicas are repaired in parallel (*), and enter the pool.
- A pooled replica that times out follows the leader. With no leader it opens a ballot if a majority
  runs, and otherwise becomes a candidate, which tries again at each of its own timeouts.
- No timer fires during a ballot (*). It lasts 2 T_M; then its owner leads and all others follow
  (*). It fails if its owner fails or the majority is lost.

Failure:

- A failure is equally likely to hit the leader or any one follower. While there is no leader, it
  can hit any running replica (*).
- When the leader or the majority is lost, all surviving members enter the pool (*).
- For the response time, the only failures are those of the burst. For availability, each running
  replica fails at the rates of the MTTFs (*).

The request:

- It starts at a follower and passes to the leader (T_R), to the majority and back (2 T_M), the
  commit (T_C), the application (T_A), to the replica (T_R) and to the client (T_CR).
- Losing the leader or the majority before the last step costs the client timeout. The request then
  waits for a leader, and starts again.
- Once (C - 1) // 2 + 1 failures have been counted, a request that reaches the leader first waits 2
  R_M T_M for lagging followers. That clears the count.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from raftlab_model.paper.links import MeanDelays, mean_delays
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.definition import SAN, Case, compose
from raftlab_model.san.delays import Erlang, Exponential
from raftlab_model.san.marking import Marking, Quantity

KINDS = ("Hw", "Process", "Bundle")
FAILURE_MIXES = {
    "mixed": KINDS,
    "bundle": ("Bundle",),
    "process": ("Process",),
    "hardware": ("Hw",),
}
TARGETS = ("leader", "follower")


@dataclass(frozen=True)
class PaperCluster:
    """The parameters, size and watchdog setting that the three SANs are built for."""

    p: PaperParameters
    replicas: int  # C
    watchdog: bool

    @property
    def majority(self) -> int:
        return self.replicas // 2 + 1

    @property
    def lag_after(self) -> int:
        """After this many failures, the majority is assumed to include a lagging follower."""
        return (self.replicas - 1) // 2 + 1

    @property
    def repair_times(self) -> dict[str, float]:
        p = self.p
        return {
            "Hw": p.hardware_repair,
            "Process": p.watchdog_process_repair if self.watchdog else p.process_repair,
            "Bundle": p.watchdog_bundle_repair if self.watchdog else p.bundle_repair,
        }

    @cached_property
    def delays(self) -> MeanDelays:
        return mean_delays(self.p, self.replicas)


def response(c: PaperCluster, failures: int, mix: str, target: str | None) -> SAN:
    """The three SANs composed: one request, made as a burst of failures starts."""
    asked = request(c, lambda m: c.delays.to_majority[m.FollowersUp], c.delays.to_replica)
    failure = injected_failures(c, failures, mix, target)
    return compose(asked, failure, recovery(c), name="RAFT response time")


def request(c: PaperCluster, t_m: Callable[[Marking], float], t_r: Quantity) -> SAN:
    """One request, from a follower to the leader and back to the client."""
    p, san = c.p, SAN("request", EventQueuedForLeader=1, CounterFailures=0, SequenceEnd=0)

    def step(name: str, source: str, mean: Quantity, target: str) -> None:
        if mean == 0:
            san.instant(name, take=san.place(source), put=target)
        else:
            san.timed(name, Erlang(mean, p.stages), take=san.place(source), put=target)

    def reset_counter(m: Marking) -> None:
        m.CounterFailures = 0

    san.instant(
        "LeaderAndMajorityUp", take="EventQueuedForLeader", enabled=has_leader, put="SentToLeader"
    )
    step("delayToLeader", "SentToLeader", t_r, "AtLeader")
    san.instant(
        "checkFollowers",
        take=san.place("AtLeader"),
        cases=[
            Case(lambda m: m.CounterFailures >= c.lag_after, put="BringFollowersUpToDate"),
            Case(lambda m: m.CounterFailures < c.lag_after, put="SentToMajority"),
        ],
    )
    catch_up = p.missing_terms and (lambda m: 2 * p.missing_terms * t_m(m))
    step("lateBringUpToDateNodes", "BringFollowersUpToDate", catch_up, "UpToDate")
    san.instant(
        "resetCounter", take=san.place("UpToDate"), put="SentToMajority", effect=reset_counter
    )
    step("delayToMajorityFollowers", "SentToMajority", t_m, "AtMajority")
    step("delayFromMajorityToLeader", "AtMajority", t_m, "Acknowledged")
    step("applyCommit", "Acknowledged", p.commit_time, "CommitDone")
    step("applicationHandling", "CommitDone", p.application_time, "ApplicationDone")
    step("delayToReplica", "ApplicationDone", t_r, "AtReplica")
    step("delayToClient", "AtReplica", p.client_delay, "SequenceEnd")

    need_the_leader = (
        "SentToLeader",
        "BringFollowersUpToDate",
        "SentToMajority",
        "AtMajority",
        "Acknowledged",
        "CommitDone",
        "ApplicationDone",
    )
    for number, place in enumerate(need_the_leader, start=1):
        san.instant(f"CH{number}", take=place, enabled=has_no_leader, put="ClientWaiting")
    step("clientTimeout", "ClientWaiting", p.client_timeout, "EventQueuedForLeader")
    return san


def injected_failures(c: PaperCluster, failures: int, mix: str, target: str | None = None) -> SAN:
    """A burst of N_F failures. With a target, the first hits that role, at time zero."""
    san, kinds = _failure(c), FAILURE_MIXES[mix]
    by_kind = [Case(1 / len(kinds), put=f"NodesDown{kind}") for kind in kinds]

    def count(m: Marking) -> None:
        m.CounterFailures = min(m.CounterFailures + 1, c.lag_after)

    def hit_target(m: Marking) -> None:
        count(m)
        (_lose_leader if target == "leader" else _lose_follower)(m)

    san.timed(
        "selectFailureType",
        Exponential(rate=failures / c.p.injection_window),
        take=[san.place("BurstyFailureTokens", failures - bool(target)), "NodesUp"],
        put="NodeDownSelectFailure",
        effect=count,
        cases=by_kind,
    )
    if target:
        aimed = [san.place("AimedFailure", 1), "NodesUp"]
        san.instant("failTarget", take=aimed, effect=hit_target, cases=by_kind, priority=-1)
    return san


def long_term_failures(c: PaperCluster, cluster_wide: bool) -> SAN:
    """Failures at the MTTFs' rates, for each running replica or for the whole cluster."""
    p, san = c.p, _failure(c)

    def fail(kind: str, rate: float) -> None:
        san.timed(
            f"{kind}_F",
            Exponential(rate=lambda m: rate if cluster_wide else rate * m.NodesUp),
            take="NodesUp",
            put=[f"NodesDown{kind}", "NodeDownSelectFailure"],
        )

    fail("Hw", 1 / p.hardware_mttf + 1 / p.data_plane_mttf)
    fail("Process", 1 / p.process_mttf)
    fail("Bundle", 1 / p.bundle_mttf)
    return san


def _failure(c: PaperCluster) -> SAN:
    """Which replica a failure hits, and what that does to the cluster."""
    san = SAN("failure", NodesUp=c.replicas, NodeDownSelectFailure=0)
    for kind in KINDS:
        san.place(f"NodesDown{kind}")

    def survives_a_follower_loss(m: Marking) -> bool:
        return m.FollowersUp >= c.majority

    san.instant(
        "failureSelectRole",
        take="NodeDownSelectFailure",
        enabled=has_leader,
        cases=[
            Case(
                lambda m: survives_a_follower_loss(m) * m.FollowersUp / (m.FollowersUp + 1),
                effect=_lose_follower,
            ),
            Case(
                lambda m: survives_a_follower_loss(m) / (m.FollowersUp + 1), effect=_lose_leader
            ),  # F_Ldr
            Case(lambda m: not survives_a_follower_loss(m), effect=_lose_leader),  # F_Mj
        ],
    )

    def victim_in(role: str) -> Case:
        def lose(m: Marking) -> None:
            m[role] -= 1
            if m.Ballot and m.NodesUp < c.majority:
                m.Ballot = 0
                m.AnnounceCandidateRole += 1

        return Case(lambda m: m[role] / (m.NodesUp + 1), effect=lose)

    san.instant(
        "failureWithoutLeader",
        take="NodeDownSelectFailure",
        enabled=has_no_leader,
        cases=[victim_in(role) for role in ("InitElectionPool", "AnnounceCandidateRole", "Ballot")],
    )
    return san


def _lose_follower(m: Marking) -> None:
    m.FollowersUp -= 1


def _lose_leader(m: Marking) -> None:
    m.InitElectionPool += m.FollowersUp  # every member but the victim
    m.LeaderUp = m.FollowersUp = 0


def recovery(c: PaperCluster) -> SAN:
    """Repairs, and the way of a repaired replica back into the cluster."""
    p = c.p
    san = SAN(
        "recovery",
        LeaderUp=1,
        FollowersUp=c.replicas - 1,
        InitElectionPool=0,
        AnnounceCandidateRole=0,
        Ballot=0,
    )

    def parallel_delay(place: str, mean: float) -> Exponential:
        return Exponential(rate=lambda m: m[place] / mean)

    def can_elect(m: Marking) -> bool:
        return not m.LeaderUp and m.NodesUp >= c.majority

    def set_leader_up(m: Marking) -> None:
        m.LeaderUp, m.FollowersUp = 1, m.NodesUp - 1
        m.InitElectionPool = m.AnnounceCandidateRole = 0

    for kind, mean in c.repair_times.items():
        down = f"NodesDown{kind}"
        san.timed(
            f"{kind}_R", parallel_delay(down, mean), take=down, put=["NodesUp", "InitElectionPool"]
        )
    san.timed(
        "followerTimeout",
        parallel_delay("InitElectionPool", p.follower_timeout),
        take="InitElectionPool",
        enabled=lambda m: not m.Ballot,
        cases=[
            Case(has_leader, put="FollowersUp"),
            Case(can_elect, put="Ballot"),
            Case(lambda m: not m.LeaderUp and not can_elect(m), put="AnnounceCandidateRole"),
        ],
    )
    san.timed(
        "candidateTimeout",
        parallel_delay("AnnounceCandidateRole", p.candidate_timeout),
        take="AnnounceCandidateRole",
        enabled=lambda m: not m.Ballot and can_elect(m),
        put="Ballot",
    )
    san.timed(
        "electLeader",
        Erlang(lambda m: 2 * c.delays.to_majority[m.NodesUp - 1], p.stages),
        take="Ballot",
        effect=set_leader_up,
    )
    return san


def write_at_leader(p: PaperParameters, t_m_by_leader: Sequence[float]) -> SAN:
    """The paper's own experiment: a write at the leader, no failure, an exponential commit."""
    san = SAN("short path", Unled=1, SentToMajority=0, AtMajority=0, Acknowledged=0, SequenceEnd=0)
    distinct = sorted(set(t_m_by_leader))
    by_leader = [
        Case(t_m_by_leader.count(t_m) / len(t_m_by_leader), put={san.place("LeaderRank"): rank})
        for rank, t_m in enumerate(distinct)
    ]
    san.instant("firstLeader", take="Unled", put="SentToMajority", cases=by_leader)
    delay = Erlang(lambda m: distinct[m.LeaderRank], p.stages)
    san.timed("delayToMajorityFollowers", delay, take="SentToMajority", put="AtMajority")
    san.timed("delayFromMajorityToLeader", delay, take="AtMajority", put="Acknowledged")
    if p.commit_time:
        commit = Exponential(mean=p.commit_time)
        san.timed("applyCommit", commit, take="Acknowledged", put="SequenceEnd")
    else:
        san.instant("applyCommit", take="Acknowledged", put="SequenceEnd")
    return san


def has_leader(m: Marking) -> bool:
    return m.LeaderUp > 0


def has_no_leader(m: Marking) -> bool:
    return m.LeaderUp == 0


def answered(m: Marking) -> bool:
    return m.SequenceEnd > 0
