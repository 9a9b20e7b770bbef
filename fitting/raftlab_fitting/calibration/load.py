"""Estimates how the cost of a write grows with the load, and with the size of its value."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, special

from raftlab_fitting.calibration.costs import DRAWS, constant, median_error, root, write_costs
from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.components import SIZED_BYTES, Component, Components
from raftlab_model.calibrated.predictions import predict_write
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.parameters import Parameter

QUEUE = ("service_time", "batch_cost", "core_wait")
FEWEST_WRITES = 100

_LOADED = 3  # writes under way
_PARTS = 5
_FEWEST_LOADS = 4  # for three costs
_LEAST_SPREAD_BYTES = 4000  # a smaller difference is lost in the drift of a machine
_LEVELS = np.array([0.5, 0.9, 0.99])
_WEIGHTS = np.array([1.0, 0.6, 0.3])  # a short run shows its tail less surely
# Shares of the shortest time between answers, for the service time and the batch cost.
_GUESSES = ((0.1, 0.1), (0.5, 0.3), (0.7, 0.6), (0.85, 0.2), (0.85, 0.5), (1.0, 0.2))
_CORE_WAIT_MS = 2.0
_FIRST_STEP = np.array([0.12, 0.4, -0.5])  # from the guess, in logarithms
_USUAL_MISS = 0.1  # a step that is further off, as after a stall of the machine, counts for less


def is_loaded(case: CaseData) -> bool:
    """Whether several steady writes were under way at a time, by Little's law."""
    if len(case.steady) < FEWEST_WRITES or case.cluster.clients == 1:
        return False
    span_ms = float(np.ptp(case.steady["due_ms"]))
    return span_ms > 0 and len(case.steady) * case.steady["latency_ms"].median() > _LOADED * span_ms


def byte_cost(cases: Sequence[CaseData]) -> Parameter | None:
    """The slope of the median cost over the size of the values, from lightly loaded `cases`."""
    found = [
        (case.cluster.value_bytes, own)
        for case in cases
        if (case.cluster.replicas, case.steady_entry)
        == (cases[0].cluster.replicas, cases[0].steady_entry)
        and len(own := write_costs(case, forwarded=case.steady_entry == "follower"))
    ]
    sizes = np.array([size for size, _ in found]) / SIZED_BYTES
    if not found or np.ptp(sizes) * SIZED_BYTES < _LEAST_SPREAD_BYTES:
        return None
    weights = (sizes - sizes.mean()) / (len(sizes) * sizes.var())
    slope = float(weights @ [np.median(own) for _, own in found])
    error = float(np.linalg.norm(weights * [median_error(own) for _, own in found]))
    count = sum(len(own) for _, own in found)
    return constant(slope, error, count, f"for each {SIZED_BYTES:,} bytes of a value")


def queue_costs(cases: Sequence[CaseData], components: Components) -> dict[str, Parameter]:
    """Several loads tell all of `QUEUE` apart. A single one gives only the first."""
    busy = [c for c in cases if c.cluster.clients > 1 and len(c.steady) >= FEWEST_WRITES]
    # Where writes commit one at a time, that queue hides any other, and the model has it already.
    if not any(map(is_loaded, busy)) or busy[0].cluster.raft_profile.one_write_at_a_time:
        return {}
    loads = {(case.cluster.clients, case.cluster.write_gap_ms) for case in busy}
    if len(loads) < _FEWEST_LOADS or not any(ms for _, ms in loads):
        return {"service_time": _service_time(min(busy, key=gap_ms), components)}

    seen = np.array([np.quantile(_latencies(case), _LEVELS) for case in busy])
    least_ms = min(map(gap_ms, busy))

    def misses(log_ms: Floats) -> Floats:
        costs = {
            **components,
            **{n: Component((ms,)) for n, ms in zip(QUEUE, np.exp(log_ms), strict=True)},
        }
        found = np.array([_predicted(case, costs) for case in busy])
        return np.asarray((np.log(found / seen) * _WEIGHTS).ravel())

    def loss(log_ms: Floats) -> float:
        return float(2 * special.pseudo_huber(_USUAL_MISS, misses(log_ms)).sum())

    # The misses have more than one valley, so the search starts from the best of a few guesses.
    guesses = (np.log([least_ms * a, least_ms * b, _CORE_WAIT_MS]) for a, b in _GUESSES)
    start = min(guesses, key=loss)
    simplex = start + _FIRST_STEP * np.vstack([np.zeros(len(QUEUE)), -np.eye(len(QUEUE))])
    # A simulation is too noisy for a search that follows slopes.
    fit = optimize.minimize(
        loss, start, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 45}
    )
    # Each error holds the other two fixed, since predictions move all three the same way. The
    # levels of one load miss together, so only the loads count as samples.
    variance = fit.fun / (len(busy) - len(QUEUE))
    steepness = np.square(_slopes(misses, fit.x)).sum(axis=0)
    errors = np.sqrt(variance / np.maximum(steepness, variance + 1e-12))
    note = f"from {len(loads)} loads of up to {1000 / least_ms:,.0f} writes a second"
    count = sum(len(case.steady) for case in busy)
    return {
        name: constant(ms, float(ms * error), count, note)
        for name, ms, error in zip(QUEUE, np.exp(fit.x), errors, strict=True)
    }


def gap_ms(case: CaseData) -> float:
    """The mean time between two answers."""
    return float(np.ptp(case.steady["due_ms"].to_numpy(float) + _latencies(case))) / len(
        case.steady
    )


def _slopes(misses: Callable[[Floats], Floats], at: Floats) -> Floats:
    """Over steps that are large beside the noise of a simulation."""
    step, centre = 0.08, misses(at)
    return np.column_stack([(centre - misses(at - step * one)) / step for one in np.eye(len(at))])


def _latencies(case: CaseData) -> Floats:
    return case.steady["latency_ms"].to_numpy(float)


def _predicted(case: CaseData, costs: Components) -> Floats:
    count = min(max(len(case.steady), DRAWS), 8 * DRAWS)  # a backlog grows with the time it has
    found = predict_write(case.cluster, costs, leader=case.steady_leader_index, replications=count)
    return np.minimum(found.quantile(_LEVELS), 1e9)


def _service_time(case: CaseData, components: Components) -> Parameter:
    """The value at which the model's queue gives the case's median latency.

    It cannot be more than the mean time between two answers, which it is under overload.
    """
    latencies = _latencies(case)

    def solve(latency_ms: float) -> float:
        def residual(service_ms: float) -> float:
            costs = {**components, "service_time": Component((service_ms,))}
            return float(_predicted(case, costs)[0]) - latency_ms

        return root(residual, gap_ms(case))

    # Latencies are autocorrelated, so the error comes from the parts of the series.
    parts = [solve(float(np.median(part))) for part in np.array_split(latencies, _PARTS)]
    error = float(np.std(parts, ddof=1) / np.sqrt(_PARTS))
    note = f"from the queue at {1000 / gap_ms(case):,.0f} writes a second"
    return constant(solve(float(np.median(latencies))), error, len(latencies), note)
