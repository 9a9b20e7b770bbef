"""The rules of a verdict, on samples that are made to measure."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.analysis.simulated_verdicts import (
    Truth,
    distribution_verdicts,
    downtime_verdicts,
    outage_ms,
    wide_write_ms,
)
from raftlab_fitting.comparison import bounds
from raftlab_fitting.comparison.judging import (
    judge_distribution,
    judge_elections,
    judge_unavailability,
)
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.results import ElectionCount, Judgement
from raftlab_model.calibrated.samples import PredictedTrials, Prediction
from raftlab_model.calibrated.simulator.state import Trial

OUTAGE, WRITE, BURST = "client outage", "write latency", "burst response"
FEW = "too few samples"


def uniform(n, low=100, high=110):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def judge(values, quantity=OUTAGE, censored=0, predicted=None, draws=()):
    """The last `censored` values are censored. All are shuffled."""
    order = np.random.default_rng(0).permutation(len(values))
    measured = Measured(quantity, values[order], order >= len(values) - censored)
    samples = uniform(8000) if predicted is None else predicted
    return judge_distribution(measured, Prediction(samples, list(draws), "by hand"))


def with_tail(n, count, ms):
    return np.append(uniform(n - count), np.full(count, float(ms)))


def downtime(lengths, duration_ms, share, **more):
    forecast = Forecast("by hand", unavailability=share, **more)
    return judge_unavailability(np.array(lengths, float), duration_ms, forecast)


@pytest.mark.parametrize(
    ("quantity", "level", "tolerance"),
    [
        (WRITE, "p50", 0.05),
        (WRITE, "p90", 0.10),
        (OUTAGE, "p50", 0.10),
        (OUTAGE, "p90", 0.10),
        (BURST, "p50", 0.15),
        (BURST, "p90", 0.15),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_each_tolerance_is_the_stated_one(quantity, level, tolerance, direction):
    inside, outside = (
        judge(uniform(2000) * (1 + tolerance + step) ** direction, quantity).levels[level]
        for step in (-0.01, 0.01)
    )
    assert (inside, outside) == ("agrees", "disagrees")


@pytest.mark.parametrize(
    ("quantity", "n", "lost"), [(OUTAGE, 1000, 90), (BURST, 1000, 90), (WRITE, 5000, 250)]
)
def test_what_never_ends_refutes_the_tail(quantity, n, lost):
    found = judge(with_tail(n, lost, 30_000), quantity, censored=lost)
    assert (found.verdict, found.agrees_up_to) == ("disagrees", "p50" if n == 1000 else "p90")
    assert lost < found.beyond["p99"] < lost + n / 90
    assert "refutes p99, p99.9." in found.reason
    assert f"{found.beyond['p99']} of {n:,} lie beyond the predicted p99 of 110ms" in found.reason
    assert f"({n / 100:.1f} expected)" in found.reason


def test_one_streak_of_unanswered_writes_refutes_the_tail():
    values = np.random.default_rng(0).permutation(uniform(5000))
    measured = Measured(WRITE, values, np.arange(5000) < 100)
    found = judge_distribution(measured, Prediction(uniform(8000), [], ""))
    assert found.levels["p99.9"] == "disagrees"


@pytest.mark.parametrize(
    ("level", "count", "verdict"),
    [
        ("p99", 170, "agrees"),
        ("p99", 190, FEW),
        ("p99", 230, FEW),
        ("p99", 245, "disagrees"),
        ("p99.9", 20, "agrees"),
        ("p99.9", 22, FEW),
        ("p99.9", 44, FEW),
        ("p99.9", 47, "disagrees"),
    ],
)
def test_the_tail_may_hold_the_stated_share(level, count, verdict):
    assert judge(with_tail(10_000, count, 130)).levels[level] == verdict


def test_a_predicted_p99_that_is_far_too_long_is_refuted():
    found = judge(uniform(3000), predicted=with_tail(8000, 400, 900))
    assert (found.levels["p99"], found.levels["p99.9"]) == ("disagrees", "agrees")
    assert judge(with_tail(3000, 30, 900), predicted=with_tail(8000, 400, 900)).verdict == "agrees"


def test_agreement_has_to_be_earned_level_by_level():
    found = [judge(uniform(n)) for n in (4, 5, 28, 29, 148, 149, 997, 998)]
    assert [each.agrees_up_to for each in found] == [
        *(None, "p50", "p50", "p90", "p90", "p99", "p99", "p99.9")
    ]
    assert [each.verdict for each in found] == [FEW] * 7 + ["agrees"]
    assert found[0].reason.startswith("There are too few samples")
    assert found[3].reason.startswith("It holds up to p90, with too few samples")
    assert found[7].reason.startswith(
        "It holds up to p99.9. p50 is off by less than 0.1% (allowed: 10%)"
    )


def test_an_outage_that_was_not_watched_for_long_neither_confirms_nor_refutes():
    assert judge(with_tail(2000, 40, 50), censored=40).verdict == FEW
    unended = judge(with_tail(20, 20, 50), censored=20)
    assert (unended.verdict, unended.ks) == (FEW, None)
    assert "p50 was not reached within 50ms" in unended.reason


def test_a_model_that_never_ends_is_refuted_by_outages_that_do():
    found = judge(uniform(50), predicted=np.full(8000, np.inf))
    assert (found.verdict, "never reaches p50" in found.reason) == ("disagrees", True)


@pytest.mark.parametrize("factor", [1.2, 1 / 1.2])
def test_the_models_own_error_is_not_held_against_it(factor):
    measured = uniform(500) * factor
    draws = [uniform(100) * scale for scale in (0.9, 1, 1.1)]
    assert judge(measured).levels["p50"] == "disagrees"
    assert judge(measured, draws=draws).levels["p50"] == FEW
    assert judge(measured, predicted=uniform(10, 55, 165)).levels["p50"] == FEW


def test_the_reason_states_the_error_that_the_sample_catches():
    found = judge(uniform(100) * 1.04)
    assert "p50 is off by -3.8%" in found.reason
    assert found.ks == pytest.approx(0.41, abs=0.02)
    assert judge(uniform(100) / 1.04).ks == pytest.approx(0.43, abs=0.02)
    assert "times that are all 12% longer, or 4.2% of times well beyond p99.9." in found.reason
    endless = judge(uniform(100), predicted=with_tail(8000, 80, np.inf))
    assert endless.reason.endswith("catches times that are all 12% longer.")
    assert stats.binom.sf(2, 100, 0.042) == pytest.approx(0.8, abs=0.01)
    assert bounds.detectable_share(0.5, 7, 0.005) is None
    assert bounds.detectable_share(0.5, 8, 0.005) == pytest.approx(0.8 ** (1 / 8))


@pytest.mark.parametrize(("seen", "refuted"), [(25, True), (30, False), (34, False), (35, True)])
def test_a_wrong_number_of_elections_refutes_a_model_whose_times_fit(seen, refuted):
    trials = np.zeros(300, Trial.dtype)
    trials["elections"] = 1
    fits, settled = Judgement(verdict="agrees", reason="It holds."), PredictedTrials(trials, [], 30)
    found = judge_elections(fits, ElectionCount(measured=seen), settled)
    assert found.verdict == ("disagrees" if refuted else "agrees")
    assert found.reason.startswith(f"The run had {seen} elections") == refuted


@pytest.mark.parametrize(("elections", "allowed"), [([2, 2], "2"), ([1, 3], "1 to 3")])
def test_a_refuted_count_of_elections_is_given_with_the_models_range(elections, allowed):
    trials = np.zeros(2, Trial.dtype)
    trials["elections"] = elections
    fits = Judgement(verdict="agrees", reason="It holds.", levels={"p50": "agrees"})
    found = judge_elections(fits, ElectionCount(measured=1200), PredictedTrials(trials, [], 1))
    assert not found.levels
    assert found.reason == (
        f"The run had 1,200 elections, where the model allows {allowed}. As for the times: it "
        "holds."
    )


def test_a_right_model_is_seldom_rejected():
    streaky = Truth(WRITE, wide_write_ms, correlation=0.95, replications=2000)
    assert distribution_verdicts(streaky, 300, 40)["disagrees"] <= 2
    coarse = Truth(OUTAGE, wide_write_ms, replications=200)
    assert distribution_verdicts(coarse, 3000, 40)["disagrees"] <= 2
    assert downtime_verdicts(5, 100)["disagrees"] <= 5


@pytest.mark.parametrize("n", [10, 100, 1000])
def test_less_data_does_not_make_a_wrong_model_agree(n):
    assert distribution_verdicts(Truth(OUTAGE, outage_ms), n, 20, unanswered=0.01)["agrees"] == 0
    assert downtime_verdicts(n, 40, worse=2)["agrees"] == 0


def test_one_outage_over_most_of_a_run_refutes_a_small_downtime():
    found = downtime([90_000], 100_000, 0.01, long_outage_ms=1000)
    assert found.verdict == "disagrees"
    assert "0.01 against 0.9 measured. With 1 outage, " in found.reason
    assert downtime([100_000], 100_000, 0.01).verdict == "disagrees"


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1.15, "agrees"), (1.22, FEW), (1.28, FEW), (1.35, "disagrees")]
)
@pytest.mark.parametrize("direction", [1, -1])
def test_the_downtime_may_be_off_by_the_stated_factor(factor, verdict, direction):
    assert downtime([10] * 2000, 2e6, 0.01 * factor**direction).verdict == verdict


@pytest.mark.parametrize("share", [0.005, 0.02])
def test_an_uncertain_downtime_is_not_refuted(share):
    draws = [0.7 * share, share, 1.3 * share]
    assert downtime([10] * 2000, 2e6, share, unavailability_draws=draws).verdict == FEW


def test_a_run_without_an_outage_refutes_only_if_it_was_long_enough():
    assert downtime([], 10_000, 0.1, long_outage_ms=1000).verdict == FEW
    found = downtime([], 100_000, 0.1, long_outage_ms=1000)
    assert (found.verdict, "outside 0 to 0.0471." in found.reason) == ("disagrees", True)
    assert downtime([], 100_000, 0.1).verdict == FEW


def test_the_bounds_are_the_textbook_ones():
    exact = stats.binomtest(7, 50).proportion_ci(0.95)
    assert bounds.least_share(7 / 50, 50, 0.025) == pytest.approx(exact.low)
    assert bounds.least_share(0, 50, 0.025) == 0
    assert bounds.quantile_bounds(np.arange(1.0, 101), 0.5, 0.025) == (40, 61)
    assert bounds.quantile_bounds(np.arange(1.0, 4), 0.5, 0.025) == (0, np.inf)
    # Ten events give the exact Poisson interval 4.795 to 18.39.
    low, high = bounds.downtime_bounds(np.full(10, 2.0), 1020, 0.025)
    assert (low, high) == pytest.approx((9.59 / 1009.59, 36.78 / 1036.78), rel=1e-3)


def test_streaks_count_for_less_than_their_length():
    alternating, halves = np.arange(2000) % 2 == 0, np.arange(2000) < 1000
    few_batches = (1.96 / 2.093) ** 2
    assert bounds.effective_size(0.025, alternating) == pytest.approx(2000 * few_batches, rel=1e-3)
    both = bounds.effective_size(0.025, halves, alternating)
    assert both == pytest.approx(19 * few_batches, rel=1e-3)
    assert bounds.effective_size(0.025, alternating[:40]) == pytest.approx(15.17, rel=1e-3)
    assert bounds.effective_size(0.025, alternating[:3]) == 1
    drifting = Measured(WRITE, uniform(2000), np.zeros(2000, bool))
    assert drifting.effective_size(0.5, 0.025) == both
    assert drifting.effective_size(0.999, 0.025) == pytest.approx(99 * few_batches, rel=1e-3)


@pytest.mark.parametrize(
    ("share", "headline"),
    [
        (0.01, "right to within"),
        (0.0125, "not shown to be right to within"),
        (1, "off by more than"),
    ],
)
def test_a_downtimes_reason_starts_with_its_conclusion(share, headline):
    found = downtime([10] * 2000, 2e6, share)
    assert found.method == "by hand"
    assert found.reason == (
        f"The downtime is {headline} a factor of 1.25. Unavailability {share} against 0.01 "
        "measured. With 2,000 outages, the run can catch only a prediction outside 0.00764 to "
        "0.0131."
    )


@pytest.mark.parametrize(("quantity", "n"), [(OUTAGE, 400), (OUTAGE, 2500), (WRITE, 1000)])
def test_a_medians_interval_is_as_wide_as_theory_says(quantity, n):
    values = np.random.default_rng(1).permutation(uniform(n, 0, 1))
    low, high = Measured(quantity, values, np.zeros(n, bool)).intervals()["p50"]
    assert low < 0.5 < high
    assert high - low == pytest.approx(1.96 / n**0.5, rel=0.35)


def test_an_interval_is_open_where_the_sample_may_have_missed_the_quantile():
    def open_ends(n, level):
        ends = Measured(OUTAGE, uniform(n), np.zeros(n, bool)).intervals()[level]
        return [end is None for end in ends]

    assert (open_ends(5, "p50"), open_ends(6, "p50")) == ([True, True], [False, False])
    assert (open_ends(35, "p90"), open_ends(36, "p90")) == ([False, True], [False, False])


def test_a_quantile_among_unanswered_writes_has_no_interval():
    found = Measured(WRITE, np.full(1000, 7.0), np.arange(1000) % 20 == 0).intervals()
    assert (found["p90"], found["p99"]) == ((7, 7), (None, None))


def test_a_quantile_among_outages_that_never_ended_has_no_interval():
    found = Measured(OUTAGE, with_tail(200, 60, 500), np.arange(200) >= 140).intervals()
    assert None not in found["p50"]
    assert found["p90"] == (None, None)


def test_a_downtime_keeps_the_digits_that_its_interval_supports():
    rounded = bounds.with_supported_digits
    assert rounded(3.14159e-5, (3.1011e-5, 3.1811e-5)) == (3.14e-5, (3.1e-5, 3.19e-5))
    assert rounded(3.14159e-5, (1.29e-5, 9.11e-5)) == (3.1e-5, (1.2e-5, 9.2e-5))
    assert rounded(1.0, (1.0, 1.0)) == (1, (1, 1))
