"""Prints what `raftlab model` solved. It needs no Rich, which is slow to import."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from raftlab.terminal.console import printable
from raftlab_records.durations import UNIT_MS, format_duration

RANGE_POINTS = 1000
_ROWS_OF_A_RANGE = (10, 20, 30, 40, 50, 75, 100, 150, 200, 300, 500, 750, 1000)
_USE_OF_LINKS = {"each": "link delays (each link its own)", "mean": "link delays (their means)"}


def _source(file: Path | None, changes: Sequence[str] | None, result: dict[str, Any]) -> str:
    parts = [str(file) if file else "the paper's table", *(changes or ())]
    if "links" in result:
        parts.append(_USE_OF_LINKS[result["links"]])
    return printable("Parameters: " + ", ".join(parts))


def _shown(times: list[float]) -> Sequence[int]:
    """Which times get a row: all that were listed, or a few of a range."""
    if len(times) != RANGE_POINTS:
        return range(len(times))
    return [position - 1 for position in _ROWS_OF_A_RANGE]


def _time(ms: float) -> str:
    """In the unit that needs the fewest digits, which is likely the one that was typed."""
    units = [unit for unit in ("year", "d", "h", "min", "s") if ms >= UNIT_MS[unit]]
    spellings = [(f"{ms / UNIT_MS[unit]:.6g}", unit) for unit in (*units, "ms")]
    return "".join(min(spellings, key=lambda spelling: len(spelling[0])))


def _cluster(result: dict[str, Any]) -> str:
    return f"{result['replicas']} replicas, watchdog {'on' if result['watchdog'] else 'off'}"


def print_response(
    result: dict[str, Any], file: Path | None, changes: Sequence[str] | None
) -> None:
    count, times = result["failures"], result["time_ms"]
    burst = f"{count} {result['failure_mix']} failure{'s' * (count > 1)}" if count else "no failure"
    aim = f", first the {result['target']}" if result["target"] else ""
    print(f"{_cluster(result)}, {burst}{aim}\n{_source(file, changes, result)}\n")
    simulated = "low" in result
    print(f"{'Within':>10}  {'P(answered)':<12} {'95% interval' if simulated else 'P(late)'}")
    for k in _shown(times):
        chance = result["probability"][k]
        if simulated:
            cells = f"{chance:<12.5f} {result['low'][k]:.5f}..{result['high'][k]:.5f}"
        else:
            cells = f"{chance:<12.8f} {_probability_text(1 - chance, result['error_bound'])}"
        print(f"{_time(times[k]):>10}  {cells}")
    if simulated:
        print(f"\n{result['replications']:,} simulated requests, seed {result['seed']}")
    else:
        print(f"\n{_accuracy(result)}")
    if "confidence" in result:
        print(
            "With a delay for each link, this case is too large to solve. With "
            f"{result['confidence']:.1%} confidence,\nno probability is off by more than "
            f"{1.05 * result['error_bound']:.2g}. --simulate N sets the number of requests."
        )


def print_availability(
    result: dict[str, Any], file: Path | None, changes: Sequence[str] | None
) -> None:
    rates = "cluster-wide" if result["cluster_wide_rates"] else "per-replica"
    print(f"{_cluster(result)}, {rates} failure rates\n{_source(file, changes, result)}\n")
    if ends := result.get("unavailability_interval"):
        from raftlab.wording import downtime_range

        print(f"Unavailability  {result['unavailability']:.1e} ({ends[0]:.1e} to {ends[1]:.1e})")
        print(f"Downtime        {downtime_range(result['unavailability'], ends)} a year")
    else:  # the model's exact solution for values that were given, not measured
        nines = "" if result["nines"] is None else f" ({result['nines']:.2f} nines)"
        print(f"Unavailability  {result['unavailability']:.6e}{nines}")
        print(f"Downtime        {format_duration(result['downtime_ms_per_year'], 3)} a year")
    if "time_ms" in result:
        print(f"\n{'At':>10}  P(no leader)")
        for k in _shown(result["time_ms"]):
            chance = _probability_text(result["unavailability_at"][k], result["error_bound"])
            print(f"{_time(result['time_ms'][k]):>10}  {chance}")
        print(f"\n{_accuracy(result)}")


def _probability_text(probability: float, error_bound: float) -> str:
    """The probability, or only an upper bound if the solver's error exceeds 1% of it."""
    if probability >= 100 * error_bound:
        return f"{probability:.3e}"
    return f"below {1.05 * (probability + error_bound):.1e}"


def _accuracy(result: dict[str, Any]) -> str:
    error = 1.05 * result["error_bound"]  # so that rounding for print never lowers it
    return f"{result['states']:,} states; method {result['method']}; error at most {error:.1e}"
