"""One-sided confidence bounds. `risk` is the chance that the truth lies outside a bound."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from raftlab_model.san.arrays import Floats

Mask = NDArray[np.bool_]

_FEWEST_BATCHES, _MOST_BATCHES = 4, 20
_BATCH_SIZE = 50
_POWER = 0.8


def least_share(share: float, n: float, risk: float) -> float:
    """Clopper and Pearson's lower bound, given the `share` seen in `n` independent samples."""
    return float(special.betaincinv(share * n, (1 - share) * n + 1, risk)) if share else 0.0


def effective_size(risk: float, *indicators: Mask) -> float:
    """How many independent samples an autocorrelated series is worth, for estimating a share.

    This is Korn and Graubard's effective sample size, with batches of neighbours as the clusters.
    Of several indicators over the same series, the most clustered one counts.
    """
    n = len(indicators[0])
    if n < _FEWEST_BATCHES:
        return 1.0
    batches = min(_MOST_BATCHES, max(_FEWEST_BATCHES, n // _BATCH_SIZE))
    design_effect = 1.0
    for marked in indicators:
        if 0 < (share := marked.mean()) < 1:
            shares = [batch.mean() for batch in np.array_split(marked, batches)]
            variance = np.var(shares, ddof=1) / batches
            design_effect = max(design_effect, float(variance * n / (share * (1 - share))))
    few_batches = (special.ndtri(risk) / special.stdtrit(batches - 1, risk)) ** 2
    return max(1.0, float(n / design_effect * few_batches))


def detectable_share(allowed: float, n: float, risk: float) -> float | None:
    """The true share that `n` samples show to exceed `allowed` four times in five, if any."""
    size = int(n)
    needed = stats.binom.isf(risk, size, allowed) + 1
    return float(special.betaincinv(needed, size - needed + 1, _POWER)) if needed <= size else None


def quantile_bounds(ascending: Floats, level: float, risk: float) -> tuple[float, float]:
    """The order statistics between which a quantile lies, whatever the distribution."""
    below = stats.binom(len(ascending), level)
    padded = np.concatenate([[0.0], ascending, [np.inf]])
    return float(padded[int(below.ppf(risk))]), float(padded[int(below.isf(risk)) + 1])


def with_supported_digits(
    estimate: float, interval: tuple[float, float]
) -> tuple[float, tuple[float, float]]:
    """Three digits, or two if the interval is wider than a tenth. Its ends are rounded outwards."""
    low, high = interval
    digits = 2 if high - low > estimate / 10 else 3

    def rounded(value: float, rounding: str) -> float:
        return float(Context(digits, rounding).create_decimal(repr(float(value))))

    return rounded(estimate, ROUND_HALF_EVEN), (
        rounded(low, ROUND_FLOOR),
        rounded(high, ROUND_CEILING),
    )


def downtime_bounds(
    outages_ms: Floats, duration_ms: float, risk: float, unseen_ms: float = 0.0
) -> tuple[float, float]:
    """Bounds on the share of time in an outage, from the lengths of those seen in `duration_ms`.

    Outages arrive at random during the uptime, so their total is a weighted Poisson sum, and has
    Fay and Feuer's gamma interval. The upper bound allows for one more outage, as long as the
    longest seen or `unseen_ms`.
    """
    down, squares = float(outages_ms.sum()), float(outages_ms @ outages_ms)
    extra = float(outages_ms.max(initial=unseen_ms))
    # A run that ends in an outage has seen too little uptime, and perhaps none.
    up = max(duration_ms - down, 0.001 * duration_ms)

    def share(mean: float, variance: float, level: float) -> float:
        total = float(special.gammaincinv(mean**2 / variance, level)) * variance / mean
        return total / (total + up)

    low = share(down, squares, risk) if down else 0.0
    return low, share(down + extra, squares + extra**2, 1 - risk) if extra else 1.0
