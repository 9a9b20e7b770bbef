"""Whether a prediction agrees with a measurement, and why, in words.

A prediction agrees only if the data show it to be within the tolerances, and disagrees only if they
show it to be outside one. So a small sample gives neither verdict.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from raftlab_fitting.comparison import bounds
from raftlab_fitting.comparison.doubts import NO_LEEWAY, Leeway
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.results import JUDGED_LEVELS, Agreement, ElectionCount, Judgement, Quantity
from raftlab_model.analytic.predictions import Curve
from raftlab_model.calibrated.samples import PredictedTrials, Prediction, band
from raftlab_model.san.arrays import Floats
from raftlab_records.durations import format_duration

TOLERANCES: dict[Quantity, dict[str, float]] = {
    "write latency": {"p50": 0.05, "p90": 0.10},
    "read latency": {"p50": 0.05, "p90": 0.10},
    "client outage": {"p50": 0.10, "p90": 0.10},
    "burst response": {"p50": 0.15, "p90": 0.15},
}
TAIL_SHARES = {"p99": (0.005, 0.02), "p99.9": (0.0, 0.003)}
"""The least and the most that may lie beyond a predicted quantile, give or take p90's tolerance."""
DOWNTIME_FACTOR = 1.25

# Agreement needs every test to pass, so each can take the whole risk. Any one test can refute, so
# those share it: a distribution has seven, each with sampling and simulation error.
_AGREEMENT_RISK = 0.05
_SAMPLING_RISK = 0.005
_SIMULATION_RISK = 0.002
_DOWNTIME_RISK = 0.02
_ELECTION_TOLERANCE = 0.1
_SEVERITY: tuple[Agreement, ...] = ("agrees", "not modelled", "too few samples", "disagrees")


@dataclass(frozen=True)
class _Check:
    """The test of one predicted quantile."""

    measured: Measured
    predicted: Prediction
    name: str
    leeway: Leeway = NO_LEEWAY
    floor_ms: float = 0.0

    @property
    def level(self) -> float:
        return JUDGED_LEVELS[self.name]

    @property
    def expected_ms(self) -> float:
        return float(self.predicted.quantile(self.level))

    @property
    def tolerance(self) -> float:
        tolerances = TOLERANCES[self.measured.quantity]
        return tolerances.get(self.name, tolerances["p90"])

    @property
    def allowed(self) -> tuple[float, float]:
        return TAIL_SHARES.get(self.name, (1 - self.level, 1 - self.level))

    def refuting_limits_ms(self) -> tuple[float, float]:
        """The tolerance, around the range that simulation and parameter error leave open."""
        low, high = map(float, self.predicted.quantile_band(self.level))
        if not isinstance(self.predicted, Curve):
            drawn = bounds.quantile_bounds(self.predicted.samples, self.level, _SIMULATION_RISK)
            low, high = min(low, drawn[0]), max(high, drawn[1])
        low = float(self.leeway.shortest_ms(np.asarray(low / (1 + self.tolerance))))
        high = self.leeway.longest_ms(high * (1 + self.tolerance))
        return 0.0 if self.leeway.missed or low <= self.floor_ms else low, max(high, self.floor_ms)

    def verdict(self) -> Agreement:
        if not resolves(self.predicted, self.level):
            return "not modelled"
        least, most = self.allowed
        shortest, longest = self.measured.shortest, self.measured.longest
        low, high = self.refuting_limits_ms()
        if any(
            self._exceeds(shortest > high + ms, most + share, _SAMPLING_RISK)
            or self._exceeds(longest < low - ms, 1 - least + share, _SAMPLING_RISK)
            or self._too_many_impossible(most + share, ms)
            for share, ms in self.leeway.rare_steps()
        ):
            return "disagrees"
        low, high = self.expected_ms / (1 + self.tolerance), self.expected_ms * (1 + self.tolerance)
        not_slower = self._exceeds(longest <= high, 1 - most, _AGREEMENT_RISK)
        not_faster = not least or self._exceeds(shortest >= low, least, _AGREEMENT_RISK)
        return "agrees" if not_slower and not_faster else "too few samples"

    def _exceeds(self, marked: bounds.Mask, share: float, risk: float) -> bool:
        """Whether the samples show that more than `share` of their kind are `marked`."""
        size = self.measured.effective_size(self.level, risk, marked)
        return bounds.least_share(float(marked.mean()), size, risk) > share

    def _too_many_impossible(self, most: float, excused_ms: float) -> bool:
        """Whether too many times exceed twice the model's longest. Even one streak counts here."""
        possible_ms = max(self.leeway.longest_ms(2 * self.predicted.samples[-1]), self.floor_ms)
        impossible = self.measured.shortest > possible_ms + excused_ms
        return bounds.least_share(float(impossible.mean()), len(impossible), _SAMPLING_RISK) > most

    def beyond(self) -> int:
        return int((self.measured.longest > self.expected_ms).sum())

    def in_words(self) -> str:
        if not resolves(self.predicted, self.level):
            return f"the model says nothing of {self.name}"
        if math.isinf(self.expected_ms):
            return f"the model never reaches {self.name}"
        if self.name in TAIL_SHARES:
            n = len(self.measured.values)
            return (
                f"{self.beyond():,} of {n:,} lie beyond the predicted {self.name} of "
                f"{_time(self.expected_ms)} ({n * (1 - self.level):,.{1 if n >= 100 else 2}f} "
                "expected)"
            )
        seen = float(self.measured.data.quantile(np.array([self.level]))[0])
        if math.isinf(seen):
            return f"{self.name} was not reached within {_time(self.measured.values.max())}"
        error = self.expected_ms / max(seen, 1e-9) - 1
        off = f"{error:+.1%}" if round(1000 * error) else "less than 0.1%"
        return f"{self.name} is off by {off} (allowed: {self.tolerance:.0%})"

    def detectable_share(self) -> float | None:
        size = self.measured.effective_size(self.level, _SAMPLING_RISK)
        return bounds.detectable_share(self.allowed[1], size, _SAMPLING_RISK)


@dataclass(frozen=True)
class Waits:
    """Each trial's outage or, if the client had a longer wait later in the trial, that wait.

    `predicted_share` is the share of the model's trials that have such a later wait.
    """

    measured: Measured
    predicted: Prediction
    predicted_share: float = 0.0


def resolves(predicted: Prediction, levels: ArrayLike) -> bounds.Mask:
    """Which of the quantiles at `levels` the model gives. An analytic curve leaves out its end."""
    unresolved = predicted.unresolved if isinstance(predicted, Curve) else 0.0
    return np.asarray(np.round(1 - np.asarray(levels), 12) >= unresolved)


def not_modelled(forecast: Forecast) -> Judgement:
    return Judgement(verdict="not modelled", reason=f"Not modelled: {forecast.why_unsupported}.")


def judge_distribution(
    measured: Measured,
    predicted: Prediction,
    waits: Waits | None = None,
    leeway: Leeway = NO_LEEWAY,
    floor_ms: float = 0.0,
) -> Judgement:
    """Judge the predicted p50, p90, p99 and p99.9. The worst verdict counts.

    The prediction has to hold for the `waits` too. A miss refutes it only beyond the `leeway`,
    and not among times below `floor_ms`.
    """
    checks = {name: _Check(measured, predicted, name, leeway, floor_ms) for name in JUDGED_LEVELS}
    of_outages = {name: check.verdict() for name, check in checks.items()}
    verdicts = of_outages
    if waits is not None:
        verdicts = {
            name: _worst(
                [verdict, _Check(waits.measured, waits.predicted, name, leeway, floor_ms).verdict()]
            )
            for name, verdict in of_outages.items()
        }
    worst = _worst(verdicts.values())
    judgement = Judgement(
        # A model that is silent on the tail holds only up to some level, like one with few samples.
        verdict="too few samples" if worst == "not modelled" else worst,
        reason="",
        method=predicted.method,
        ks=_ks(measured, predicted),
        levels=verdicts,
        beyond={
            name: checks[name].beyond() for name in TAIL_SHARES if verdicts[name] != "not modelled"
        },
    )
    sentences = [
        _headline(judgement),
        _later_waits(measured, waits) if waits is not None else "",
        "; ".join(check.in_words() for check in checks.values()) + ".",
        _power(checks["p50"], checks["p99.9"]),
    ]
    judgement.reason = " ".join(filter(None, sentences))
    return judgement


def judge_elections(
    judgement: Judgement, count: ElectionCount, settled: PredictedTrials, leeway: Leeway = NO_LEEWAY
) -> Judgement:
    """Refute a model whose times fit, but not its number of elections. This confirms nothing."""
    low, high = settled.elections_in_a_run(_SIMULATION_RISK)
    # One stray election is allowed for, since any host can stall once.
    least = 0 if leeway.missed else low * (1 - _ELECTION_TOLERANCE) - 1
    most = high * (1 + _ELECTION_TOLERANCE) + 1 + math.ceil(leeway.elections * settled.repeat)
    if least <= count.measured <= most:
        return judgement
    reason = (
        f"The run had {count.measured:,} elections, where the model allows "
        f"{f'{low:,} to ' if low < high else ''}{high:,}. "
        f"As for the times: {judgement.reason[0].lower()}{judgement.reason[1:]}"
    )
    return judgement.model_copy(update={"verdict": "disagrees", "reason": reason, "levels": {}})


def judge_unavailability(
    outages_ms: Floats, duration_ms: float, forecast: Forecast, leeway: Leeway = NO_LEEWAY
) -> Judgement:
    """Judge the predicted share of time in an outage, by the lengths of those in a Poisson run."""
    expected = forecast.unavailability
    assert expected is not None

    def measured_bounds(lengths_ms: Floats, risk: float) -> tuple[float, float]:
        return bounds.downtime_bounds(lengths_ms, duration_ms, risk, forecast.long_outage_ms)

    shortest = np.sort(leeway.shortest_ms(outages_ms))[::-1]
    for share, ms in leeway.rare:
        shortest[: math.ceil(share * len(shortest))] -= ms
    longest = outages_ms * leeway.factor + leeway.shift_ms
    # Behind a backlog every write is late, so its outages show nothing of the cluster's.
    least = 0.0 if leeway.queued else measured_bounds(shortest.clip(0), _DOWNTIME_RISK)[0]
    most = 1.0 if leeway.missed else measured_bounds(longest, _DOWNTIME_RISK)[1]
    least, most = least / DOWNTIME_FACTOR, min(1.0, most * DOWNTIME_FACTOR)
    band_low, band_high = band(expected, forecast.unavailability_draws)
    low, high = measured_bounds(outages_ms, _AGREEMENT_RISK)
    verdict: Agreement
    if band_high < least or band_low > most:
        verdict, headline = "disagrees", "The downtime is off by more than"
    elif expected / DOWNTIME_FACTOR <= low and high <= expected * DOWNTIME_FACTOR:
        verdict, headline = "agrees", "The downtime is right to within"
    else:
        verdict, headline = "too few samples", "The downtime is not shown to be right to within"
    count = f"{len(outages_ms):,} outage{'s' * (len(outages_ms) != 1)}"
    reason = (
        f"{headline} a factor of {DOWNTIME_FACTOR}. Unavailability {expected:.3g} against "
        f"{outages_ms.sum() / duration_ms:.3g} measured. With {count}, the run can catch only a "
        f"prediction outside {least:.3g} to {most:.3g}."
    )
    return Judgement(verdict=verdict, reason=reason, method=forecast.method)


def _worst(verdicts: Iterable[Agreement]) -> Agreement:
    return max(verdicts, key=_SEVERITY.index)


def _headline(judgement: Judgement) -> str:
    if refuted := [name for name, verdict in judgement.levels.items() if verdict == "disagrees"]:
        return f"The measurement refutes {', '.join(refuted)}."
    if judgement.verdict == "agrees":
        return "It holds up to p99.9."
    if _worst(judgement.levels.values()) == "not modelled":
        return f"It holds up to {judgement.agrees_up_to}, which is as far as the model goes."
    if judgement.agrees_up_to:
        return f"It holds up to {judgement.agrees_up_to}, with too few samples to tell further."
    return "There are too few samples to confirm or refute it."


def _later_waits(outages: Measured, waits: Waits) -> str:
    values = waits.measured.values
    later = values[values > outages.values]
    ends = dict.fromkeys(map(_time, (later.min(), later.max()))) if len(later) else {}
    modelled = "has no such wait"
    if waits.predicted_share:
        modelled = f"has one in {100 * waits.predicted_share:.3g}% of trials"
    return (
        f"An outage ends at the first acknowledgement, but in {len(later):,} of {len(values):,} "
        f"trials the client had a longer wait{', of ' * bool(ends)}{' to '.join(ends)}. The model "
        f"{modelled}, and its p99 is {_time(float(waits.predicted.quantile(0.99)))}. By the "
        "outages alone,"
    )


def _power(median: _Check, tail: _Check) -> str:
    """The errors that a sample of this size refutes four times in five."""
    errors = []
    if share := median.detectable_share():
        slower = median.refuting_limits_ms()[1] / max(
            float(median.predicted.quantile(1 - share)), 1e-9
        )
        errors += [f"times that are all {slower - 1:.0%} longer"] if math.isfinite(slower) else []
    share = tail.detectable_share() if resolves(tail.predicted, tail.level) else None
    if share and math.isfinite(tail.refuting_limits_ms()[1]):
        errors.append(f"{100 * share:.2g}% of times well beyond p99.9")
    return f"A sample of this size catches {', or '.join(errors) or 'no error'}."


def _time(ms: float) -> str:
    return format_duration(float(ms), 3) if math.isfinite(ms) else "endless"


def _ks(measured: Measured, predicted: Prediction) -> float | None:
    data = measured.data
    if not data.events:
        return None
    modelled, after = predicted.cdf(data.ended), 1 - data.survival
    return float(max((after - modelled).max(), (modelled - np.append(0, after[:-1])).max()))
