import numpy as np
from pytest import approx

from raftlab_fitting.calibration.service_files import dropped_by_refit, with_pings, with_trace
from raftlab_fitting.distributions.means import repair_interval
from raftlab_records.formats.parameters import assumed, measured
from raftlab_records.reader.samples import Sample

OTHER = {"paper": {"stages": assumed(5, unit="")}, "trace": {"bundle_repair": assumed(1.0)}}


def sample(values, censored=()):
    return Sample("", "ms", list(values), [value in censored for value in values], None)


def test_a_trace_gives_the_mean_and_the_shape_of_each_kind_that_ended():
    repairs = {"bundle": sample([5], [5]), "process": sample([100, 200, 600], [600])}
    tables = with_trace(OTHER, repairs, "t.csv")
    interval = repair_interval(np.array([100.0, 200, 600]), np.array([False, False, True]))
    mean = measured(450, 3, interval, note="from t.csv")
    assert tables["paper"] == OTHER["paper"] | {"watchdog_process_repair": mean}
    shape = measured((100,) * 16 + (200,) * 9 + (600,) * 16, 3, note="from t.csv")
    assert tables["trace"] == OTHER["trace"] | {"process_repair": shape}
    assert with_trace({}, {}, "t.csv") == {"paper": {}}


def test_a_few_equal_repairs_do_not_pin_the_mean_down():
    mean = with_trace({}, {"bundle": sample([60, 60])}, "t")["paper"]["watchdog_bundle_repair"]
    assert mean.interval == approx((21.54, 495.4), 1e-3)


def test_ping_sets_both_of_the_papers_link_delays():
    delay = measured(6, 2, note="half the mean round trip in p.txt")
    delays = {"majority_delay": delay, "replica_delay": delay}
    assert with_pings({}, sample([10, 14]), "p.txt") == {"paper": delays}
    assert with_pings(OTHER, sample([10, 14]), "p.txt")["paper"] == OTHER["paper"] | delays


def test_a_refit_names_the_measurements_that_it_loses():
    pinged = with_pings(OTHER, sample([10]), "p.txt")
    assert dropped_by_refit(pinged, OTHER) == ["majority_delay", "replica_delay"]
    assert dropped_by_refit(pinged, pinged) == dropped_by_refit({}, pinged) == []
