"""Fits a sample of durations to every family, ranks the fits, and says what to distrust.

A large sample is merged into groups for the search, but the reported likelihood uses every value. A
rounded value stands for its whole rounding step in the test of fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raftlab_fitting.distributions.bins import BinnedSample
from raftlab_fitting.distributions.censored import CensoredMask, CensoredSample
from raftlab_fitting.distributions.families import ESTIMATORS, Estimate, Estimator, exponential
from raftlab_fitting.distributions.goodness import bootstrap_p_value, drift, ks_distance
from raftlab_fitting.distributions.laws import HyperErlang, Law, log_likelihood
from raftlab_fitting.distributions.means import mean_interval, span
from raftlab_fitting.distributions.phase_type import MAX_STATES, phase_type, refit_phase_type
from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError, choices

FAMILIES = (*ESTIMATORS, "phase-type")
"""The names of the distribution families that `fit_sample` can fit."""

SMALL_SAMPLE = 30
_MIN_DISTINCT = {"exponential": 1, "shifted-gamma": 8, "shifted-lognormal": 8}
_GROUPS = 4000
_PLOT_POINTS = 400


@dataclass(frozen=True)
class Fit:
    """The maximum-likelihood fit of one family to a sample.

    `mean` and the `parameters` shift, scale, low and high are in the sample's unit. Rates are per
    that unit, `mu` is the mean logarithm of a time in that unit, and the other parameters have
    none. `intervals` and `mean_interval` are 95% intervals. If several families were tried, the
    latter allows for this one being the wrong one, and is None if it has no upper end. A lower
    `aic` is a better fit. `ks` is the largest gap between the fitted CDF and the Kaplan-Meier
    estimate.
    """

    family: str
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]  # 95%; empty where the likelihood is too flat
    mean: float
    mean_interval: tuple[float, float] | None
    log_likelihood: float
    aic: float
    ks: float
    p_value: float | None  # of `ks`, allowing for the estimated parameters; None if untested
    _law: Law = field(repr=False)
    _scale: float = field(repr=False)  # the law is of value / _scale

    def sf(self, times: ArrayLike) -> Floats:
        """Return the probability that a duration exceeds each of `times`, in the sample's unit."""
        logs = self._law.logsf(np.ravel(times) / self._scale)
        return np.exp(logs).reshape(np.shape(times))

    def cdf(self, times: ArrayLike) -> Floats:
        """Return the probability that a duration is at most each of `times` (the sample's unit)."""
        return 1 - self.sf(times)

    def quantile(self, levels: ArrayLike) -> Floats:
        """Return the duration, in the sample's unit, at each of the probabilities `levels`."""
        return self._scale * self._law.quantile(np.ravel(levels)).reshape(np.shape(levels))

    def to_json(self) -> dict[str, Any]:
        """Return the public fields, the median and the p99 as a dictionary for `json.dumps`."""
        own = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return own | summary_of(self.mean, self.quantile([0.5, 0.99]))


@dataclass(frozen=True)
class SampleFit:
    """The result of `fit_sample`: one `Fit` for each family that could be fitted.

    The sample has `n` durations in `unit`, of which `censored` are only lower bounds. `fits` is
    sorted by AIC, best first. `warnings` are sentences that say what to distrust. `summary`
    has the sample's own "mean", "median" and "p99", each None if censoring hides it. `bins` is the
    number of filled bins if the sample was a histogram, and else 0.
    """

    n: int
    censored: int
    unit: str
    fits: list[Fit]
    warnings: list[str]
    _data: CensoredSample = field(repr=False)
    summary: dict[str, float | None] = field(default_factory=dict)
    bins: int = 0

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC."""
        return self.fits[0]

    def survival(self) -> tuple[Floats, Floats]:
        """Return times in `unit`, and the Kaplan-Meier survival probability just after each.

        A large sample is thinned to at most 600 points for plotting, with more kept in the tail.
        """
        pick = self._plotted()
        times = self._data.high if isinstance(self._data, BinnedSample) else self._data.ended
        return times[pick], self._data.survival[pick]

    def qq(self, fit: Fit) -> tuple[Floats, Floats]:
        """Return the points of a Q-Q plot, in `unit`: the quantiles of `fit`, and the observed."""
        if self.bins:
            edges, beyond = self.survival()
            return fit.quantile(1 - beyond[beyond > 0]), edges[beyond > 0]
        pick, after = self._plotted(), self._data.survival
        levels = 1 - (after + np.append(1, after[:-1])) / 2
        return fit.quantile(levels[pick]), self._data.ended[pick]

    def to_json(self) -> dict[str, Any]:
        """Return the public fields, with every fit, as a dictionary for `json.dumps`."""
        return {
            "n": self.n,
            "censored": self.censored,
            "unit": self.unit,
            "sample": self.summary,
            "bins": self.bins,
            "fits": [fit.to_json() for fit in self.fits],
            "warnings": self.warnings,
        }

    def _plotted(self) -> Any:
        count = len(self._data.ended)
        tail = count - np.geomspace(1, count, _PLOT_POINTS // 2)
        return np.unique(np.append(np.linspace(0, count - 1, _PLOT_POINTS), tail).astype(int))


def fit_sample(
    values: ArrayLike,
    censored: ArrayLike | None = None,
    *,
    unit: str = "ms",
    families: Sequence[str] | None = None,
    states: int = 20,
    seed: int = 0,
) -> SampleFit:
    """Fit distribution families to durations by maximum likelihood, and rank them by AIC.

    `values` are positive durations, in the order they were observed so that drift can be detected.
    `censored` has one flag for each, true if the value is only a lower bound. `unit` labels the
    values and the results; nothing is converted. `families` selects from `FAMILIES`, by default
    all. `states` is the most states that the phase-type fit may use, and `seed` seeds the bootstrap
    of the goodness-of-fit test.

    Returns a `SampleFit`. Raises InputError if the input is invalid or no family can be fitted.
    """
    return fit_durations(values, censored, unit, families, states, seed, tested=len(FAMILIES))


def fit_durations(
    values: ArrayLike,
    censored: ArrayLike | None = None,
    unit: str = "ms",
    families: Sequence[str] | None = None,
    states: int = 20,
    seed: int = 0,
    *,
    tested: int,
) -> SampleFit:
    """`fit_sample`, with the costly goodness-of-fit test for the best `tested` fits only."""
    durations, flags = _checked(values, censored)
    wanted = wanted_families(families, states)
    scale = float(np.median(durations[~flags]))  # so that the fit does not depend on the unit
    data = CensoredSample.of(durations / scale, flags)
    grouped = data.grouped(_GROUPS)
    estimators = ESTIMATORS | {"phase-type": partial(phase_type, states=states)}
    varied = data.ended[-1] - data.ended[0] > 1e-6
    fits: list[Fit] = []
    with np.errstate(all="ignore"):
        ranked = []
        for family in wanted:
            enough = (len(data.ended) if varied else 1) >= _MIN_DISTINCT.get(family, 2)
            estimate = estimators[family](grouped) if enough else None
            if estimate is not None and math.isfinite(estimate.law.mean * scale):
                log_lik = log_likelihood(estimate.law, data) - data.events * math.log(scale)
                if math.isfinite(log_lik):
                    ranked.append((family, estimate, log_lik))
        # Rounded, so that two families that give the same distribution stay in the order given.
        ranked.sort(key=lambda entry: round(entry[1].free - entry[2], 5))
        for family, estimate, log_lik in ranked:
            p_value = None
            if len(fits) < tested and data.events >= 5:
                rng = np.random.default_rng([seed, FAMILIES.index(family)])
                p_value = bootstrap_p_value(estimate.law, _refitter(family, estimate), data, rng)
            fits.append(fit_in_unit(family, estimate, log_lik, p_value, data, scale))
    if not fits:
        raise InputError(
            f"No {' or '.join(wanted)} distribution can be fitted: the likelihood has no maximum "
            f"on these {len(data.ended)} distinct values. Try another family."
        )
    if len(wanted) > 1:
        any_family = mean_interval(durations, flags)
        fits = [widened(fit, any_family) for fit in fits]
    warnings = _warnings(durations, flags, data, fits, unit)
    if families and (left_out := set(wanted) - {fit.family for fit in fits}):
        warnings.append(f"No maximum of the likelihood for: {', '.join(sorted(left_out))}.")
    own, levels = CensoredSample.of(durations, flags), np.array([0.5, 0.99])
    if flags.any():
        summary = summary_of(None, own.quantile(levels))
    else:
        summary = summary_of(float(durations.mean()), np.quantile(durations, levels))
    return SampleFit(data.n, data.n - data.events, unit, fits, warnings, own, summary)


def wanted_families(families: Sequence[str] | None, states: int) -> list[str]:
    if not 1 <= states <= MAX_STATES:
        raise InputError(f"A phase-type fit takes 1 to {MAX_STATES} states, not {states}.")
    return list(dict.fromkeys(map(_family_named, families or FAMILIES)))


def summary_of(mean: float | None, median_and_p99: Floats) -> dict[str, float | None]:
    median, p99 = (float(x) if math.isfinite(x) else None for x in median_and_p99)
    return {"mean": mean, "median": median, "p99": p99}


def _checked(values: ArrayLike, censored: ArrayLike | None) -> tuple[Floats, CensoredMask]:
    try:
        durations = np.asarray(values, dtype=float)
        marks = np.zeros(durations.shape) if censored is None else np.asarray(censored, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Durations and their censoring flags must be numbers: {error}.") from None
    if durations.ndim != 1 or not len(durations):
        raise InputError("There are no durations to fit: give a flat list of at least one.")
    if marks.shape != durations.shape or not np.isin(marks, (0, 1)).all():
        raise InputError(f"Give one true or false for each of the {len(durations)} durations.")
    if len(bad := np.flatnonzero(~((durations >= 1e-100) & (durations <= 1e100)))):
        raise InputError(
            f"Durations must be finite and above zero (1e-100 to 1e100), but {len(bad)} are not; "
            f"the first is number {bad[0] + 1}, {durations[bad[0]]}."
        )
    if marks.all():
        raise InputError("Every duration is censored, so nothing can be fitted. Observe longer.")
    return durations, marks.astype(bool)


def _family_named(name: str) -> str:
    family = name.strip().lower().replace("_", "-")
    if family not in FAMILIES:
        raise InputError(f"'{name}' is not a family. {choices(name, FAMILIES)}")
    return family


def _refitter(family: str, estimate: Estimate) -> Estimator:
    if isinstance(estimate.law, HyperErlang):
        return partial(refit_phase_type, estimate.law)
    return ESTIMATORS[family]


def fit_in_unit(
    family: str,
    estimate: Estimate,
    log_lik: float,
    p_value: float | None,
    data: CensoredSample,
    scale: float,
) -> Fit:
    def convert(name: str, value: float) -> float:
        if name.startswith("rate"):
            return float(value / scale)
        if name == "mu":
            return float(value + math.log(scale))
        return float(value * scale if name in ("scale", "shift", "low", "high", "mean") else value)

    intervals = {
        name: (convert(name, low), convert(name, high))
        for name, (low, high) in estimate.intervals().items()
        if math.isfinite(convert(name, low) + convert(name, high))
    }
    mean_interval = intervals.pop("mean", None)
    return Fit(
        family=family,
        parameters={name: convert(name, value) for name, value in estimate.parameters.items()},
        intervals=intervals,
        mean=estimate.law.mean * scale,
        mean_interval=mean_interval,
        log_likelihood=log_lik,
        aic=2 * (estimate.free - log_lik),
        ks=ks_distance(estimate.law, data),
        p_value=p_value,
        _law=estimate.law,
        _scale=scale,
    )


def widened(fit: Fit, any_family: tuple[float, float]) -> Fit:
    """A small sample often ranks a light tail first, whose own interval would miss the mean."""
    low, high = span(fit.mean_interval or (fit.mean, fit.mean), any_family)
    return replace(fit, mean_interval=(low, high) if math.isfinite(high) else None)


def _warnings(
    values: Floats, censored: CensoredMask, data: CensoredSample, fits: list[Fit], unit: str
) -> list[str]:
    found = []
    if data.survival[-1] > 0.2:
        found.append(
            f"Censoring hides the longest {data.survival[-1]:.0%} of the distribution, so the "
            "mean rests on the family's tail, not on data."
        )
    if len(data.ended) == 1 and data.events > 1:
        found.append("All uncensored values are equal: this is a constant, not a distribution.")
    elif data.ended_counts.max() > max(5, data.events / 5):
        found.append("Many values are tied: they are rounded too coarsely to show their shape.")
    if medians := drift(values, censored):
        found.append(
            f"The sample drifts over time, or is sorted: the median goes from {medians[0]:.4g} "
            f"{unit} in its first third to {medians[1]:.4g} {unit} in its last."
        )
    return found + ranking_warnings(data, fits[0], ks_distance(exponential(data).law, data))


def ranking_warnings(data: CensoredSample, best: Fit, gap: float) -> list[str]:
    """What to distrust in any kind of sample. `gap` is its distance from the exponential fit."""
    found = []
    if data.events < SMALL_SAMPLE:
        found.append(
            f"The sample is too small to tell the families apart: {data.events} uncensored, where "
            f"{SMALL_SAMPLE} or more are needed. The intervals are approximate."
        )
    if best.p_value is not None and best.p_value < 0.05:
        found.append(
            f"Even the best fit ({best.family}) fails the goodness-of-fit test: its CDF is off by "
            f"up to {best.ks:.2g}."
        )
    if gap > max(0.1, 1.3 / math.sqrt(data.events)):  # 1.3 is Lilliefors' 1% point
        found.append(
            "The sample is far from the exponential distribution that the paper's model assumes: "
            f"their CDFs differ by up to {gap:.2f}. Use its phase-type fit, not its mean."
        )
    return found
