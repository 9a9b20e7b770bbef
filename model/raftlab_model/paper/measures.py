"""Response time and availability, from the paper's three SANs composed."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from numpy.typing import ArrayLike

from raftlab_model.chain.ctmc import build_chain
from raftlab_model.chain.limits import TooLargeError, chain_bytes, memory_allowed, refuse_over
from raftlab_model.paper import sans
from raftlab_model.paper.by_replica import is_small_enough, response_by_replica
from raftlab_model.paper.link_simulation import simulate_links
from raftlab_model.paper.links import has_unequal_links, majority_delay_by_leader
from raftlab_model.paper.lumping import lumped, without_dead_history
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.paper.sans import FAILURE_MIXES, TARGETS, PaperCluster
from raftlab_model.san.arrays import time_points
from raftlab_model.san.definition import SAN, compose
from raftlab_model.solvers.estimates import Simulation, simulated_solution
from raftlab_model.solvers.rewards import (
    LEAST_TOLERANCE,
    TOLERANCE,
    Method,
    Solution,
    check_accuracy,
    first_passage,
    steady_state,
    transient,
)
from raftlab_model.solvers.simulation import simulate
from raftlab_records.durations import YEAR
from raftlab_records.errors import InputError, choices
from raftlab_records.progress import Progress, silent

MAX_REPLICAS = 99
TABLE_II = PaperParameters()
EVERY_MS_OF_A_SECOND = range(1, 1001)

_SIMULATED_REQUESTS = 400_000  # enough for an error bound of 0.0031
_SHRINK_RESPONSE = (
    "To shrink it: fewer Erlang stages (--stages 5), fewer failures, or one kind of failure "
    "(--failure-mix bundle). Or simulate it (--simulate 100000), or raise --memory-limit."
)
_SHRINK_AVAILABILITY = (
    "To shrink it: fewer replicas, or --stages 1, which hardly moves the long-run result. "
    "Or raise --memory-limit."
)


@dataclass(frozen=True)
class Availability:
    """The result of `availability`. `states` is the size of the chain that was solved."""

    unavailability: float  # the long-run share of time with no leader
    states: int
    transient: Solution | None  # the probability of no leader at each time asked for

    @property
    def nines(self) -> float:
        """The availability in nines, -log10(unavailability): 3.0 is 99.9%. It may be infinite."""
        return -math.log10(self.unavailability) if self.unavailability else math.inf

    @property
    def downtime_ms_per_year(self) -> float:
        """The expected milliseconds without a leader in a year."""
        return self.unavailability * YEAR


def response_san(
    parameters: PaperParameters = TABLE_II,
    *,
    replicas: int,
    failures: int,
    watchdog: bool = True,
    failure_mix: str = "mixed",
    target: str | None = None,
) -> SAN:
    """Return the SAN of one request made as a burst of failures starts. Time is in milliseconds.

    The request is answered when the place SequenceEnd holds a token.

    - `replicas`: the size of the cluster, 3 to 99.
    - `failures`: the size of the burst, 0 to `replicas`.
    - `watchdog`: whether software is repaired in the watchdog's repair times.
    - `failure_mix`: "bundle", "process", "hardware", or "mixed" for a third of each.
    - `target`: with "leader" or "follower", the first failure hits that role at time zero.

    This SAN counts replicas and does not name them, so it can hold only the means of unequal
    `link_delays`, and warns of that. `response_time` gives each link its own delay.
    """
    c = cluster(parameters, replicas, watchdog)
    check_scenario(c, failures, failure_mix, target)
    if has_unequal_links(parameters):
        warnings.warn(
            "response_san uses the means of link_delays, which can move a probability by 0.1 or "
            "more. response_time gives each link its own delay.",
            stacklevel=2,
        )
    return sans.response(c, failures, failure_mix, target)


def availability_san(
    parameters: PaperParameters = TABLE_II,
    *,
    replicas: int,
    watchdog: bool = True,
    cluster_wide_rates: bool = False,
) -> SAN:
    """Return the SAN of a cluster under long-term failures and repairs. Time is in milliseconds.

    The cluster is available when the place LeaderUp holds a token. `replicas` and `watchdog` are as
    in `response_san`. Each failure rate applies to each running replica, or with
    `cluster_wide_rates` to the cluster as a whole.
    """
    c = cluster(parameters, replicas, watchdog)
    failure = sans.long_term_failures(c, cluster_wide_rates)
    return compose(failure, sans.recovery(c), name="RAFT availability")


def response_time(
    parameters: PaperParameters = TABLE_II,
    *,
    replicas: int,
    failures: int,
    times_ms: ArrayLike = EVERY_MS_OF_A_SECOND,
    watchdog: bool = True,
    failure_mix: str = "mixed",
    target: str | None = None,
    tolerance: float = TOLERANCE,
    method: Method = "auto",
    memory_limit: float | None = None,
    progress: Progress = silent,
) -> Solution:
    """Return the probability that a request is answered by each of `times_ms` (milliseconds).

    The request is made as a burst of failures starts; `response_san` describes the arguments of
    that scenario. `tolerance`, `method` and `memory_limit` (bytes) are as in `first_passage`.

    With unequal `link_delays`, each link keeps its own delay, which takes far more states. If they
    are too many, requests are simulated and the result is a `SimulatedSolution`. Its `method` is
    "simulation", and its `error_bound` is about 0.003 whatever the `tolerance`.
    """
    c = cluster(parameters, replicas, watchdog)
    check_scenario(c, failures, failure_mix, target)
    points = time_points(times_ms)
    check_accuracy(tolerance, method)
    scenario = c, failures, failure_mix, target

    def solve(san: SAN, allowed: float | None) -> Solution:
        return first_passage(
            san,
            sans.answered,
            points,
            tolerance=tolerance,
            method=method,
            memory_limit=allowed,
            progress=progress,
        )

    if not has_unequal_links(parameters):
        least = least_response_states(c, failures, failure_mix)
        with refusing_large(memory_limit, least, _SHRINK_RESPONSE) as allowed:
            return solve(lumped(sans.response(*scenario), c), allowed)
    if is_small_enough(c, failures):
        with suppress(TooLargeError):
            return solve(without_dead_history(response_by_replica(*scenario), c), memory_limit)
    horizon = float(points.max(initial=0))
    run = simulate_links(*scenario, _SIMULATED_REQUESTS, horizon, seed=0, progress=progress)
    return simulated_solution(run, points, seed=0)


def simulate_response(
    parameters: PaperParameters,
    replications: int,
    horizon_ms: float,
    seed: int = 0,
    progress: Progress = silent,
    *,
    replicas: int,
    failures: int,
    watchdog: bool = True,
    failure_mix: str = "mixed",
    target: str | None = None,
) -> Simulation:
    """Simulate `replications` requests, each for at most `horizon_ms`.

    The keywords are those of `response_san`. With link delays, each link keeps its own delay.
    """
    c = cluster(parameters, replicas, watchdog)
    check_scenario(c, failures, failure_mix, target)
    scenario = c, failures, failure_mix, target
    if parameters.link_delays:
        return simulate_links(*scenario, replications, horizon_ms, seed, progress)
    san = sans.response(*scenario)
    return simulate(
        san, replications, until=sans.answered, horizon=horizon_ms, seed=seed, progress=progress
    )


def short_path(
    parameters: PaperParameters = TABLE_II,
    times_ms: ArrayLike = EVERY_MS_OF_A_SECOND,
    *,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Return the probability that a write at the leader is done by each of `times_ms`.

    This is the paper's own experiment, with no failure: a round trip to the majority (2 T_M), then
    an exponential commit. Times are in milliseconds, and `tolerance` is as in `transient`.
    With `link_delays`, each replica is equally likely to be the leader.
    """
    if parameters.link_delays:
        _check_replicas(len(parameters.link_delays))
    san = sans.write_at_leader(parameters, majority_delay_by_leader(parameters))
    return first_passage(san, sans.answered, times_ms, tolerance=tolerance)


def availability(
    parameters: PaperParameters = TABLE_II,
    *,
    replicas: int,
    watchdog: bool = True,
    cluster_wide_rates: bool = False,
    times_ms: ArrayLike = (),
    tolerance: float | None = None,
    method: Method = "auto",
    memory_limit: float | None = None,
    progress: Progress = silent,
) -> Availability:
    """Return the probability of having no leader, in the long run and at each of `times_ms`.

    `times_ms` are milliseconds after a healthy start; with none, the result's `transient` is None.
    `availability_san` describes the cluster's arguments. `method` is as in `transient`, and
    `memory_limit` is in bytes. `tolerance` defaults to 1e-9, or to a ten-thousandth of the long-run
    value if that is smaller, but never to less than 1e-12. With `link_delays`, a ballot takes the
    mean of its time over every owner and set of voters.
    """
    points = time_points(times_ms)
    check_accuracy(TOLERANCE if tolerance is None else tolerance, method)
    san = availability_san(
        parameters, replicas=replicas, watchdog=watchdog, cluster_wide_rates=cluster_wide_rates
    )
    least = least_availability_states(cluster(parameters, replicas, watchdog))
    with refusing_large(memory_limit, least, _SHRINK_AVAILABILITY) as allowed:
        chain = build_chain(san, memory_limit=allowed, progress=progress)
        steady, over_time = float(steady_state(chain, sans.has_no_leader, progress=progress)), None
        if len(points):
            tolerance = tolerance or min(TOLERANCE, max(steady / 1e4, LEAST_TOLERANCE))
            over_time = transient(
                chain,
                sans.has_no_leader,
                points,
                tolerance=tolerance,
                method=method,
                progress=progress,
            )
    return Availability(steady, chain.states, over_time)


def cluster(parameters: PaperParameters, replicas: int, watchdog: bool) -> PaperCluster:
    _check_replicas(replicas)
    links = parameters.link_delays
    if links is not None and len(links) != replicas:
        raise InputError(f"link_delays has {len(links)} rows, but there are {replicas} replicas.")
    return PaperCluster(parameters, int(replicas), watchdog)


def _check_replicas(replicas: int) -> None:
    if replicas not in range(3, MAX_REPLICAS + 1):
        raise InputError(f"The model takes 3 to {MAX_REPLICAS} replicas, not {replicas}.")


def check_scenario(c: PaperCluster, failures: int, failure_mix: str, target: str | None) -> None:
    if failures not in range(c.replicas + 1):
        raise InputError(f"{c.replicas} replicas take 0 to {c.replicas} failures, not {failures}.")
    if failure_mix not in FAILURE_MIXES:
        raise InputError(f"No failure mix '{failure_mix}'. {choices(failure_mix, FAILURE_MIXES)}")
    if target is not None and target not in TARGETS:
        raise InputError(f"No target '{target}'. {choices(target, TARGETS)}")
    if target is not None and not failures:
        raise InputError(f"A failure aimed at the {target} needs at least one failure.")


def least_response_states(c: PaperCluster, failures: int, failure_mix: str) -> int:
    """A lower bound on the states, to refuse a model that is far too large before building it.

    It counts only the states with an open ballot, and of those only one for each that `lumped`
    could merge, so it holds with and without lumping.
    """
    phases: int = c.p.stages ** (2 if c.p.client_timeout else 1)
    kinds = len({c.repair_times[kind] for kind in FAILURE_MIXES[failure_mix]})
    spare = c.replicas - c.majority
    ways_down = (math.comb(min(n, spare) + kinds, kinds) for n in range(2, int(failures) + 1))
    return phases * sum(ways_down)


def least_availability_states(c: PaperCluster) -> int:
    """A lower bound on the availability model's states: those with an open ballot."""
    p = c.p
    mttfs = min(p.hardware_mttf, p.data_plane_mttf), p.process_mttf, p.bundle_mttf
    kinds = sum(map(math.isfinite, mttfs))
    ballots = math.comb(c.replicas - c.majority + kinds, kinds) * (c.majority - 1)
    return p.stages * ballots if kinds else 1


@contextmanager
def refusing_large(memory_limit: float | None, least_states: int, remedy: str) -> Iterator[float]:
    """Yield the bytes allowed. Refuse a model that needs more, with `remedy` as the advice."""
    allowed = memory_allowed(memory_limit)
    try:
        refuse_over(allowed, chain_bytes(least_states), least_states)
        yield allowed
    except TooLargeError as error:
        raise TooLargeError(f"{str(error).splitlines()[0]}\n{remedy}") from None
