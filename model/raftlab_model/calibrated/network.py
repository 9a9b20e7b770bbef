"""The whole calibrated SAN: failures and repairs, composed with the election and the client."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from raftlab_model.calibrated.client import EARLIER, QUEUED, SENDING, SERVED, Client
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.election import Election
from raftlab_model.calibrated.timings import Timings
from raftlab_model.san.definition import SAN, Case, compose
from raftlab_model.san.delays import Deterministic, Exponential, Sampled
from raftlab_model.san.marking import Effect, Marking

_FIRST_STATE = {"trials": EARLIER, "burst": QUEUED, "poisson": SERVED}
_FOLLOWER, _LEADER = 1, 2  # the tokens of `struck`


def calibrated_san(
    cluster: Cluster, failures: Failures, timings: Timings, short_logs: int = 0
) -> SAN:
    """`short_logs` followers start with logs too short to win the votes of the others."""
    election = Election(cluster, failures, timings, short_logs)
    client = Client(cluster, timings, election, _FIRST_STATE[failures.schedule])
    san = SAN("failures", to_fail=0 if failures.schedule == "poisson" else failures.count)
    cases = _roles(cluster, failures, client)
    if failures.schedule == "poisson":
        san.timed("failure", Exponential(lambda m: m.up / failures.mttf_ms), cases=cases)
    else:
        burst = failures.schedule == "burst"
        delay = Exponential(failures.count / failures.window_ms) if burst else Deterministic(0)
        san.timed("injection_lag", Deterministic(failures.lag_ms), take=san.place("lagging", 1))
        san.timed(
            "failure",
            delay,
            take="to_fail",
            enabled=lambda m: m.up and not (m.lagging or m.struck),
            cases=cases,
        )
    san.place("struck")
    san.timed(
        "replica_stops",
        Deterministic(0),
        enabled=lambda m: m.struck,
        cases=_victims(failures, election, client),
    )
    repair = Sampled(timings.repair)
    for i, down in enumerate(election.down):
        san.timed(f"repair_{i}", repair, take=down, effect=partial(election.rejoin, i))
    return compose(san, election.san, client.san, name="calibrated RAFT")


def structure_of(cluster: Cluster, failures: Failures) -> str:
    """Equal where two SANs differ only in their timings. It leaves out what those alone read."""
    settings = replace(cluster, watchdog=True, poll_ms=0, delay_ms=0, retry_pause_ms=0)
    scenario = replace(failures, kind="", down_for_ms=0, hardware_down_for_ms=None)
    return repr((settings, scenario, _silent_share(cluster, failures)))


def _silent_share(cluster: Cluster, failures: Failures) -> float:
    quiet = ("pause", "partition", *(["hardware"] if cluster.silent_hardware else []))
    return sum(kind in quiet for kind in failures.kinds) / len(failures.kinds)


def replicas_in(san: SAN, cluster: Cluster) -> list[list[str]]:
    """The places and activities of each replica, which end in its number."""
    names = [*san.places, *san.activities]
    return [[n for n in names if n.endswith(f"_{i}")] for i in range(cluster.replicas)]


def _victims(failures: Failures, election: Election, client: Client) -> list[Case]:
    def victim(i: int) -> Case:
        def chance(m: Marking) -> float:
            possible = election.could_be(m, leader=m.struck == _LEADER)
            return (i in possible) / len(possible)

        def effect(m: Marking) -> None:
            # A burst has one write, which a follower misses only if it has not got it yet.
            misses = failures.schedule != "burst" or m.client <= SENDING
            election.fail(i, m, m.struck == _LEADER, misses)
            m.struck = 0
            if not election.has_majority(m):
                client.loses_majority(m)

        return Case(chance, effect=effect)

    return [victim(i) for i in range(len(election.down))]


def _roles(cluster: Cluster, failures: Failures, client: Client) -> list[Case]:
    """Whom a failure strikes, as the client sees it."""
    target = failures.target if failures.schedule == "trials" else "random"
    at_leader = {"leader": 1.0, "follower": 0.0, "any": 1 / cluster.replicas}[cluster.entry]
    silent = _silent_share(cluster, failures)

    def the_leader(m: Marking) -> float:
        return m.leader * {"leader": 1.0, "follower": 0.0, "random": 1 / m.up}[target]

    def the_entry_follower(m: Marking) -> float:
        return (1 - the_leader(m)) * (1 - at_leader) / max(m.up - m.leader, 1)

    def another(m: Marking) -> float:
        return max(0.0, 1 - the_leader(m) - the_entry_follower(m))

    def case(
        victim: Callable[[Marking], float], share: float, blow: Effect | None = None
    ) -> list[Case]:
        def effect(m: Marking) -> None:
            m.struck = _LEADER if victim is the_leader else _FOLLOWER
            if blow:
                blow(m)

        return [Case(lambda m: victim(m) * share, effect=effect)] if share else []

    return [
        *case(the_leader, at_leader * silent, client.loses_entry(silent=True)),
        *case(the_leader, at_leader * (1 - silent), client.loses_entry(silent=False)),
        # A forwarded write crosses four links. For two of them, only the leader can pass it on.
        *case(the_leader, (1 - at_leader) / 2, client.loses_leader(replicated=True)),
        *case(the_leader, (1 - at_leader) / 2, client.loses_leader(replicated=False)),
        *case(the_entry_follower, silent, client.loses_entry(silent=True)),
        *case(the_entry_follower, 1 - silent, client.loses_entry(silent=False)),
        *case(another, 1.0),
    ]
