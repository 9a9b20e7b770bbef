"""The paper's model with a name on each replica, so that each link can have its own delay.

Its states grow exponentially with the failures, so only small cases are solved. link_simulation.py
simulates the others.

Every replica is equally likely to be the first leader. T_M is the delay from the leader to the
follower that completes its majority, and T_R that to its farthest replica. At 20 stages it solves
up to 5 replicas, 6 with up to 3 failures, 11 with up to 2, 44 with one, and any number with none.
"""

from math import comb

from raftlab_model.paper import sans
from raftlab_model.paper.links import symmetric_links
from raftlab_model.paper.sans import FAILURE_MIXES, KINDS, PaperCluster
from raftlab_model.san.definition import SAN, Case, compose
from raftlab_model.san.delays import Erlang, Exponential
from raftlab_model.san.marking import Effect, Marking

LEADER, FOLLOWER, POOLED, CANDIDATE, OWNER = RUNNING = range(5)
DOWN = {kind: len(RUNNING) + k for k, kind in enumerate(KINDS)}

# Set so that a solve takes seconds, as the simulation does.
_MAX_CONFIGURATIONS = 6000
_USUAL_STAGES = 20


def is_small_enough(c: PaperCluster, failures: int) -> bool:
    """Whether to solve the chain. The answer is the same on every machine.

    A configuration is a leader and a set of failed replicas, each with one of the kinds of failure.
    The chain has about stages² states for each.
    """
    sizes = range(int(failures) + 1)
    ways_down: int = sum(comb(c.replicas, down) * len(KINDS) ** down for down in sizes)
    allowed = _MAX_CONFIGURATIONS * min(1.0, (_USUAL_STAGES / c.p.stages) ** 2)
    return c.replicas * ways_down <= allowed


def response_by_replica(c: PaperCluster, failures: int, mix: str, target: str | None) -> SAN:
    """The paper's request SAN, with a place for each replica's role in place of the counts."""
    p, links = c.p, symmetric_links(c.p)
    san = SAN("replicas", Unled=1, LeaderUp=1, Ballot=0, Victim=0, FailureKind=0)
    replicas = [san.place(f"Role{k}", FOLLOWER) for k in range(c.replicas)]
    # With equal timeouts a candidate acts like a pooled replica, and merging the two saves states.
    candidate = POOLED if p.follower_timeout == p.candidate_timeout else CANDIDATE
    delay = {
        a: dict(zip(replicas, row, strict=True)) for a, row in zip(replicas, links, strict=True)
    }

    def with_role(m: Marking, *roles: int) -> list[str]:
        return [replica for replica in replicas if m[replica] in roles]

    def to_majority(m: Marking, role: int, *others: int) -> float:
        (source,) = with_role(m, role)
        return sorted(delay[source][other] for other in with_role(m, *others))[c.majority - 2]

    def victims(m: Marking) -> list[str]:
        if target and m.BurstyFailureTokens == failures - 1:
            return with_role(m, LEADER if target == "leader" else FOLLOWER)
        return with_role(m, LEADER, FOLLOWER) if m.LeaderUp else with_role(m, *RUNNING)

    def fail(victim: str) -> Effect:
        def effect(m: Marking) -> None:
            m[victim], m.FailureKind = m.FailureKind, 0
            m.CounterFailures = min(m.CounterFailures + 1, c.lag_after)
            members = with_role(m, LEADER, FOLLOWER)
            if not with_role(m, LEADER) or len(members) < c.majority:
                m.LeaderUp = 0
                for member in members:
                    m[member] = POOLED
            if len(with_role(m, *RUNNING)) < c.majority:
                for owner in with_role(m, OWNER):
                    m[owner] = candidate
            m.Ballot = len(with_role(m, OWNER))

        return effect

    def set_leader_up(m: Marking) -> None:
        for replica in with_role(m, *RUNNING):
            m[replica] = LEADER if m[replica] == OWNER else FOLLOWER

    def add_replica(replica: str) -> None:
        def time_out(m: Marking) -> None:
            m.Ballot = not m.LeaderUp and len(with_role(m, *RUNNING)) >= c.majority
            m[replica] = FOLLOWER if m.LeaderUp else OWNER if m.Ballot else candidate

        means = {POOLED: p.follower_timeout, CANDIDATE: p.candidate_timeout}
        repair_times = {DOWN[kind]: mean for kind, mean in c.repair_times.items()}
        san.timed(
            f"timeout{replica}",
            Exponential(mean=lambda m: means[m[replica]]),
            enabled=lambda m: m[replica] in means and not m.Ballot,
            effect=time_out,
        )
        san.timed(
            f"repair{replica}",
            Exponential(mean=lambda m: repair_times[m[replica]]),
            enabled=lambda m: m[replica] in repair_times,
            effect=_assign(replica, POOLED),
        )
        san.instant(
            f"fail{replica}",
            take="Victim",
            enabled=lambda m: replica in victims(m),
            effect=fail(replica),
        )

    for replica in replicas:
        add_replica(replica)
    each_as_leader = [Case(1 / c.replicas, effect=_assign(replica, LEADER)) for replica in replicas]
    san.instant("firstLeader", take="Unled", cases=each_as_leader, priority=1)
    kinds = FAILURE_MIXES[mix]
    by_kind = [Case(1 / len(kinds), put={"FailureKind": DOWN[kind], "Victim": 1}) for kind in kinds]
    tokens = san.place("BurstyFailureTokens", failures)
    rate = Exponential(rate=failures / p.injection_window)
    san.timed("selectFailureType", rate, take=tokens, cases=by_kind)
    if target:
        aimed = [san.place("AimedFailure", 1), tokens]
        san.instant("failTarget", take=aimed, cases=by_kind, priority=-1)
    ballot = Erlang(lambda m: 2 * to_majority(m, OWNER, POOLED, CANDIDATE), p.stages)
    san.timed("electLeader", ballot, take="Ballot", put="LeaderUp", effect=set_leader_up)
    request = sans.request(
        c,
        t_m=lambda m: to_majority(m, LEADER, FOLLOWER),
        t_r=lambda m: max(delay[with_role(m, LEADER)[0]].values()),
    )
    return compose(request, san, name="RAFT response time, by replica")


def _assign(replica: str, role: int) -> Effect:
    def effect(m: Marking) -> None:
        m[replica] = role

    return effect
