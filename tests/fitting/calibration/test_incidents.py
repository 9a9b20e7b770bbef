import pytest
from scipy import stats

from raftlab_fitting import Incident, failure_rates
from raftlab_records import InputError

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


def test_defaults_are_stated():
    rates = failure_rates(LOG)
    assert (rates.replicas, rates.observed_ms) == (2, 900)
    assert "2 replicas" in rates.warnings[0]
    assert "900ms" in rates.warnings[1]


def test_overlapping_downtime_counts_once():
    log = [Incident(0, 60, "bundle", "a"), Incident(20, 40, "process", "a")]
    assert failure_rates(log, observed_ms=100).kinds["bundle"].mttf_ms == 40


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ([], {}, "no incident"),
        ([Incident(5, 1, "process", "a")], {}, "end after"),
        ([Incident(1, 5, "proces", "a")], {}, "Did you mean 'process'"),
        (LOG[:1], {}, "no time in which"),
        (LOG, {"replicas": 1}, "names 2 replicas"),
        (LOG, {"observed_ms": 10}, "spans 900ms"),
    ],
)
def test_bad_logs_are_refused(log, options, message):
    with pytest.raises(InputError, match=message):
        failure_rates(log, **options)
