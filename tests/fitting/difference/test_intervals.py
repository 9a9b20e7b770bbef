from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.analysis.simulated_pairs import Cases, intervals, ratios
from raftlab_fitting.comparison.doubts import Leeway
from raftlab_fitting.comparison.measured import Measured
from raftlab_fitting.difference.drift import Pace
from raftlab_fitting.difference.estimates import estimates_of
from raftlab_fitting.difference.lives import Life
from raftlab_fitting.difference.ratios import Ratio, risk_of, verdict_of

TIMERS = Pace(timers_ms=(0, np.inf))
SPREAD = np.linspace(200, 300, 100)


def life(values, censored=False, quantity="client outage", pace=TIMERS, **others):
    values = np.asarray(values, float)
    measured = Measured(quantity, values, np.broadcast_to(censored, len(values)))
    return Life(measured, pace, **others)


def ratio(a, b, measure, one_run=True):
    return Ratio(*estimates_of(a, b)[measure], 0.005, one_run)


def verdict(*arguments, **options):
    return verdict_of(*ratio(*arguments, **options).interval(), 0.1)


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (1.01, 1.05, "worse"),
        (0.5, 0.99, "better"),
        (0.91, 1.09, "same"),
        (0.89, 1.09, "cannot tell"),
        (0.91, 1.11, "cannot tell"),
    ],
)
def test_verdicts(low, high, expected):
    assert verdict_of(low, high, 0.1) == expected


def test_the_risks_of_all_ends_add_up_to_five_percent():
    measures = ["p50", "p90", "typical", "p50", "elections"]
    assert 2 * sum(risk_of(each, measures) for each in measures) == pytest.approx(0.05)


def test_a_median_is_bounded_by_the_order_statistics_of_the_tables():
    """For 100 samples at 95%, those are the 40th and the 61st."""
    found, _ = estimates_of([life(range(1, 101))], [life(SPREAD)])["p50"]
    assert found.bounds(0.025, 1) == (40, 50, 50, 61)


def test_few_trials_give_students_interval_of_the_logarithms():
    values = [180, 200, 210, 250, 260, 330]
    found, _ = estimates_of([life(values)], [life(SPREAD)])["typical"]
    low, _, _, high = found.bounds(0.025, 1)
    assert np.log([low, high]) == pytest.approx(
        stats.ttest_1samp(np.log(values), 0).confidence_interval()
    )
    assert verdict([life(values[:3])], [life(10 * SPREAD)], "typical") == "cannot tell"


def test_trials_without_an_election_get_clopper_and_pearsons_bound():
    none = [life(SPREAD[:20], elections=np.zeros(20))]
    found, _ = estimates_of(none, none)["elections"]
    assert found.bounds(0.025, 1).high == pytest.approx(1 - 0.025 ** (1 / 20))


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ([1] * 12, [0] * 12, "better"),
        ([0] * 12, [1] * 12, "worse"),
        ([1] * 100, [1] * 100, "same"),
        ([0] * 100, [0] * 100, "cannot tell"),
        ([1] * 30, [1] * 29 + [60], "cannot tell"),  # one storm is one observation
    ],
)
def test_elections(a, b, expected):
    sides = (
        [life(SPREAD[: len(each)], elections=np.array(each, float), leaders_hit=len(each))]
        for each in (a, b)
    )
    assert verdict(*sides, "elections") == expected


def test_outages_that_were_cut_short_are_not_better():
    whole, cut = [life(SPREAD)], [life(np.full(100, 100), censored=True)]
    for measure in ("typical", "p50", "p90"):
        assert ratio(whole, cut, measure).interval()[1] == np.inf
        assert verdict(whole, cut, measure) == verdict(cut, whole, measure) == "cannot tell"
    assert verdict(whole, [life(np.full(100, 5000), censored=True)], "p50") == "worse"


def test_outages_that_never_end_are_worse_though_no_quantile_shows_it():
    stuck = np.arange(100) % 6 == 0
    a, b = [life(SPREAD)], [life(np.where(stuck, 60_000, SPREAD), stuck)]
    assert verdict(a, b, "p50") != "worse"
    assert verdict(a, b, "unanswered") == "worse"


@pytest.mark.parametrize(
    ("failed", "expected"), [(np.s_[:50], "cannot tell"), (np.s_[::100], "worse")]
)
def test_failed_writes_in_a_row_are_one_incident(failed, expected):
    values, censored = np.full(5000, 10.0), np.zeros(5000, bool)
    a = [life(values.copy(), quantity="write latency")]
    values[failed], censored[failed] = 30_000, True
    assert verdict(a, [life(values, censored, "write latency")], "unanswered") == expected


def test_a_streak_of_slow_writes_says_less_than_as_many_apart():
    usual = np.random.default_rng(0).uniform(10, 11, 2000)
    streak, apart = usual.copy(), usual.copy()
    streak[:400] *= 5
    apart[::5] *= 5
    a, streak, apart = ([life(v, quantity="write latency")] for v in (usual, streak, apart))
    assert (verdict(a, streak, "p90"), verdict(a, apart, "p90")) == ("cannot tell", "worse")


def test_a_few_wandering_writes_still_show_a_large_change():
    wandering = np.linspace(10, 12, 50)
    a, b = ([life(k * wandering, quantity="write latency")] for k in (1, 3))
    assert verdict(a, b, "p50") == "worse"


def test_work_may_drift_where_timers_do_not():
    """However many samples there are, one cluster on each side does not show the drift."""
    values = np.linspace(200, 210, 5000)
    assert verdict([life(values)], [life(1.3 * values)], "p50") == "worse"
    a, b = life(values, pace=Pace()), life(1.3 * values, pace=Pace())
    assert verdict([a], [b], "p50") == "cannot tell"
    samples, repetitions = ratio([a], [b], "p50").to_settle(0.1)
    assert samples is None
    assert verdict([a] * repetitions, [b] * repetitions, "p50") == "worse"
    assert verdict([a] * repetitions, [b] * repetitions, "p50", one_run=False) == "cannot tell"


def test_repetitions_that_scatter_widen_the_interval_of_both_sides():
    scattered = [life(factor * SPREAD) for factor in (0.8, 1, 1.25)]
    longer = [life(1.4 * SPREAD)]
    assert verdict([life(SPREAD)] * 3, longer, "typical") == "worse"
    assert verdict(scattered, longer, "typical") == "cannot tell"


def test_a_flag_excuses_only_what_it_could_explain():
    a = [life(SPREAD)]
    for leeway in (Leeway(shift_ms=100), Leeway(factor=1.4), Leeway(rare=((0.6, np.inf),))):
        assert verdict(a, [life(1.3 * SPREAD, leeway=leeway)], "p50") == "cannot tell"
        assert verdict(a, [life(3 * SPREAD, leeway=leeway)], "p50") == "worse"


def test_downtime_against_a_side_that_had_none():
    none, some = ([life(np.full(n, 300), duration_ms=60_000)] for n in (0, 40))
    assert verdict(none, some, "downtime") == "worse"
    assert verdict(none, none, "downtime") == "cannot tell"


def test_the_trials_asked_for_settle_it_if_the_figures_stay():
    def sides(n):
        return [life(np.linspace(150, 300, n))], [life(1.15 * np.linspace(150, 300, n))]

    assert verdict(*sides(10), "typical") == "cannot tell"
    more, _ = ratio(*sides(10), "typical").to_settle(0.1)
    assert verdict(*sides(10 + more), "typical") == "worse"
    assert verdict(*sides(10 + more // 3), "typical") == "cannot tell"


def test_simulated_pairs_cover_the_true_ratio_and_catch_a_longer_outage():
    a = Cases(writes=200, correlation=0.9, work_drift=0.15, outage_drift=0.01, storms=0.05)
    found = list(intervals(a, replace(a, longer=1.25), 100, seed=7))
    truth = dict.fromkeys(ratios(a, a, np.random.default_rng(0)), 1)
    truth |= {f"failover {measure}": 1.25 for measure in ("typical", "p50", "p90", "p99")}
    assert sum(all(lo <= truth[k] <= hi for k, (lo, hi) in pair.items()) for pair in found) >= 95
    assert sum(any(low > 1.1 for low, _ in pair.values()) for pair in found) >= 90
