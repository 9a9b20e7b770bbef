"""Whether a prediction agrees with a measurement, in words."""

import numpy as np

from raftlab_fitting.comparison.forecasts import Forecast
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.results import LEVELS, Agreement, Interval, Judgement, Quantity
from raftlab_model.calibrated.predictions import Prediction
from raftlab_records.durations import format_duration

TOLERANCES: dict[Quantity, dict[str, float]] = {
    "write latency": {"p50": 0.05, "p90": 0.10},
    "client outage": {"p50": 0.10, "p90": 0.10},
    "burst response": {"p50": 0.15, "p90": 0.15},
}
MIN_SAMPLES = 10
_SEVERITY: tuple[Agreement, ...] = ("agrees", "too few samples", "disagrees")


def not_modelled(forecast: Forecast) -> Judgement:
    return Judgement(verdict="not modelled", reason=f"Not modelled: {forecast.why_unsupported}.")


def judge_distribution(
    measured: Measured, intervals: dict[str, Interval], predicted: Prediction
) -> Judgement:
    """Judge the predicted p50 and p90 against the measured ones; the worse verdict counts.

    A quantile agrees if it is within its tolerance. It disagrees if it is outside both the
    tolerance and the measured 95% interval. Otherwise there are too few samples to tell.
    """
    verdicts: list[Agreement] = []
    findings = []
    for name, tolerance in TOLERANCES[measured.quantity].items():
        seen = float(measured.data.quantile(np.array([LEVELS[name]]))[0])
        expected = float(predicted.quantile(LEVELS[name]))
        low, high = intervals[name]
        possible = (-np.inf if low is None else low) <= expected <= (high or np.inf)
        if np.isinf(seen):
            longest = float(measured.values.max())
            verdicts.append(
                "too few samples" if expected >= min(low or longest, longest) else "disagrees"
            )
            findings.append(f"{name} was not reached within {format_duration(longest, 3)}")
            continue
        error = expected / max(seen, 1e-9) - 1
        finding = f"{name} is off by {error:+.1%}" if np.isfinite(error) else f"no {name} predicted"
        if abs(error) <= tolerance:
            verdicts.append("agrees")
        else:
            verdicts.append("too few samples" if possible else "disagrees")
            finding += (
                f" (allowed: {tolerance:.0%}{', but inside the measured interval' * possible})"
            )
        findings.append(finding)
    verdict = max(verdicts, key=_SEVERITY.index)
    if len(measured.values) < MIN_SAMPLES:
        verdict = "too few samples"
        findings.append(f"{MIN_SAMPLES} samples are needed, and there are {len(measured.values)}")
    return Judgement(
        verdict=verdict,
        reason="; ".join(findings) + ".",
        method=predicted.method,
        ks=_ks(measured, predicted),
    )


def judge_unavailability(
    share: float, interval: Interval, outages: int, forecast: Forecast
) -> Judgement:
    assert forecast.unavailability is not None
    low, high = interval
    reason = f"Unavailability {forecast.unavailability:.3g} against {share:.3g} measured"
    verdict: Agreement = "too few samples"
    if outages < MIN_SAMPLES or low is None or high is None:
        reason += f"; {MIN_SAMPLES} outages are needed, and there were {outages}."
    else:
        inside = low <= forecast.unavailability <= high
        verdict = "agrees" if inside else "disagrees"
        reason += f", {'inside' if inside else 'outside'} its interval of {low:.3g} to {high:.3g}."
    return Judgement(verdict=verdict, reason=reason, method=forecast.method)


def _ks(measured: Measured, predicted: Prediction) -> float | None:
    data = measured.data
    if not data.events:
        return None
    modelled, after = predicted.cdf(data.ended), 1 - data.survival
    return float(max((after - modelled).max(), (modelled - np.append(0, after[:-1])).max()))
