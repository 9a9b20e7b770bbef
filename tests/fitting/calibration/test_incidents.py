import numpy as np
import pytest
from scipy import stats

from raftlab_fitting import Incident, failure_rates
from raftlab_fitting.calibration.incidents import with_incident_log
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_records import InputError
from raftlab_records.durations import HOUR, YEAR
from raftlab_records.formats.parameters import assumed, measured

LOG = [
    Incident(100, 110, "process", "a"),
    Incident(400, 430, "process", "b"),
    Incident(900, None, "hardware", "a"),
    Incident(980, 1000, "process", "b"),
]


def test_mttf_is_running_time_over_failures():
    rates = failure_rates(LOG, replicas=3, observed_ms=2000)
    process, running = rates.kinds["process"], 3 * 2000 - 160
    assert process.mttf_ms == pytest.approx(running / 3)
    garwood = 2 * running / stats.chi2.ppf([0.975, 0.025], [8, 6])
    assert process.mttf_interval_ms == pytest.approx(garwood)
    assert process.repair_ms == 20
    assert rates.kinds["hardware"].repair_ms is None
    assert "bundle" not in rates.kinds


def test_overlapping_downtime_counts_once():
    log = [Incident(0, 60, "bundle", "a"), Incident(20, 40, "process", "a")]
    assert failure_rates(log, replicas=1, observed_ms=100).kinds["bundle"].mttf_ms == 40


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ([], {}, "no incident"),
        ([Incident(5, 1, "process", "a")], {}, "Incident 1 must end after"),
        ([Incident(1, 5, "proces", "a")], {}, "Did you mean 'process'"),
        (LOG[:1], {"replicas": 1, "observed_ms": 10}, "no time in which"),
        (LOG, {"replicas": 1, "observed_ms": 900}, "names 2 replicas"),
        (LOG, {"replicas": 3, "observed_ms": 10}, "spans 900ms"),
        (LOG, {"replicas": 3}, "Give replicas and observed_ms"),
        (LOG, {"observed_ms": 900}, "Give replicas and observed_ms"),
    ],
)
def test_bad_logs_are_refused(log, options, message):
    with pytest.raises(InputError, match=message):
        failure_rates(log, **options)


def test_each_kind_gives_its_entries_and_its_warnings():
    rates = failure_rates(LOG, replicas=3, observed_ms=2000)
    process, hardware, note = (
        rates.kinds["process"],
        rates.kinds["hardware"],
        "from an incident log",
    )
    assert rates.to_parameters() == {
        "process_mttf": measured(5840 / 3, 3, process.mttf_interval_ms, note=note),
        "process_repair": measured(20, 3, process.repair_interval_ms, note=note),
        "hardware_mttf": measured(5840, 1, hardware.mttf_interval_ms, note=note),
    }
    assert (hardware.repairs, hardware.repair_interval_ms) == (0, None)
    assert rates.to_json()["running_ms"] == 5840
    assert rates.warnings == [
        "No bundle failure is in the log. With 95% confidence its MTTF is above 1.95s, which "
        "replaces any shorter one.",
        "The process MTTF rests on too few failures (3) to be sharp.",
        "The hardware MTTF rests on too few failures (1) to be sharp.",
    ]


def test_a_repair_that_has_not_ended_adds_its_time_so_far():
    log = [Incident(0, 10, "bundle", "a"), Incident(5, None, "bundle", "b")]
    rate = failure_rates(log, replicas=2, observed_ms=100).kinds["bundle"]
    assert (rate.repairs, rate.repair_ms) == (1, 15)
    assert rate.repair_interval_ms[1] == pytest.approx(15 / stats.expon.ppf(0.025))


def test_a_kind_that_is_absent_keeps_no_mttf_that_the_log_refutes():
    rates = failure_rates([Incident(0, 0, "process", "a")], replicas=3, observed_ms=2 * YEAR)
    bound = rates.to_parameters()["bundle_mttf"]
    assert stats.poisson.pmf(0, 6 * YEAR / bound.value) == pytest.approx(0.05)
    assert (bound.n, bound.interval) == (0, (bound.value, np.inf))
    assert bound.note == "the shortest that an incident log with no such failure allows"
    longer = assumed(9 * YEAR)
    tables, warnings = with_incident_log({"paper": {"hardware_mttf": longer}}, rates)
    assert (tables["paper"]["hardware_mttf"], tables["paper"]["bundle_mttf"]) == (longer, bound)
    assert (tables["paper"]["process_mttf"].value, warnings) == (6 * YEAR, [])


@pytest.mark.parametrize(
    ("spans", "replicas", "expected"),
    [
        ([(0, 10, "a"), (4, 20, "b"), (15, None, "c"), (30, 31, "a")], 3, (6 + 5 + 1, 3)),
        ([(0, 10, "a"), (4, 20, "b"), (7, 9, "c")], 5, (2, 1)),
        ([(0, 10, "a"), (4, 20, "b")], 4, (6, 1)),
        ([(0, 10, "a"), (4, 20, "a"), (20, 30, "b")], 3, (0, 0)),
        ([(0, 10, ""), (0, 10, "")], 3, (10, 1)),
    ],
)
def test_the_logs_own_time_without_a_majority(spans, replicas, expected):
    log = [Incident(start, end, "process", name) for start, end, name in spans]
    rates = failure_rates(log, replicas=replicas, observed_ms=100)
    assert (rates.without_majority_ms, rates.majority_losses) == expected
    assert (
        "Some incidents of one replica overlap. Each counts as a failure." in rates.warnings
    ) == (expected == (0, 0))


def logged(log, observed_ms):
    tables, _ = with_incident_log({}, failure_rates(log, replicas=3, observed_ms=observed_ms))
    return ParameterFile.of(tables).logged_downtime()


def test_failures_of_all_replicas_at_once_refute_the_model():
    starts = np.arange(4) * YEAR / 2
    found = logged(
        [Incident(t, t + 2 * HOUR, "hardware", r) for t in starts for r in "abc"], 2 * YEAR
    )
    assert found.refutes_model
    assert "for 4h a year (4 losses in" in found.warning()
    assert "Independent failures would give 20.2s" in found.warning()


def test_many_short_common_failures_refute_it_by_their_number():
    log = [Incident(1e8 * k, 1e8 * k + 1e6, "process", "abc"[k % 3]) for k in range(100)]
    log += [
        Incident(1e8 * k + 5e7, 1e8 * k + 5e7 + 1, "bundle", r) for k in range(20) for r in "ab"
    ]
    found = logged(log, 1e10)
    assert found.refutes_model and found.without_majority_ms < found.expected_ms


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.5, 2])
def test_independent_failures_seldom_refute_it(sigma):
    rng, refuted = np.random.default_rng(0), []
    for _ in range(100):
        log = []
        for name in "abc":
            turns = [rng.exponential(YEAR / 10, 60), rng.lognormal(np.log(5 * HOUR), sigma, 60)]
            spans = np.column_stack(turns).cumsum().reshape(-1, 2)
            log += [
                Incident(a, min(b, 2 * YEAR), "process", name) for a, b in spans if a < 2 * YEAR
            ]
        refuted.append(logged(log, 2 * YEAR).refutes_model)
    assert np.mean(refuted) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1, 1.5, 2])
def test_the_interval_of_a_heavy_tailed_repair_keeps_its_coverage(sigma):
    law, covered = stats.lognorm(sigma), []
    for repairs in law.rvs((200, 30), random_state=1):
        log = [Incident(1e6 * k, 1e6 * k + ms, "process", "a") for k, ms in enumerate(repairs)]
        low, high = (
            failure_rates(log, replicas=1, observed_ms=3e7).kinds["process"].repair_interval_ms
        )
        covered.append(low <= law.mean() <= high)
    assert np.mean(covered) >= 0.95
