import numpy as np
import pytest
from pytest import approx

from raftlab_fitting.calibration.service_files import (
    stalls_of_log,
    with_pings,
    with_trace,
)
from raftlab_fitting.distributions.means import repair_interval
from raftlab_fitting.inputs.hints import Remarks
from raftlab_fitting.inputs.outputs.found import StallKind
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.samples import Sample
from raftlab_records import InputError
from raftlab_records.formats.observed import Stalls
from raftlab_records.formats.parameters import assumed, measured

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


def stall_log(lengths_ms, span_ms, only_stalls=False):
    lengths = Sample("", "ms", list(lengths_ms), [False] * len(lengths_ms), Remarks())
    return LoggedStalls(lengths, StallKind("disk", "etcd", 50, ""), span_ms, only_stalls)


def test_a_logs_stalls_keep_their_lengths_and_what_it_could_not_show():
    log = stall_log([300, 100, 300], 5000)
    bins = ((100, 100, 1), (300, 300, 2))
    assert stalls_of_log(log, 9000) == Stalls("disk", 3, 9000, bins, 50, (700, 700))
    assert not log.sample.remarks.notes


@pytest.mark.parametrize(
    ("lengths", "only_stalls", "watched_ms", "words"),
    [
        ([100] * 3, False, 6000, "Took the log to cover 6s, by its timestamps."),
        ([100], True, 6000, "Took the log to cover 6s, by its timestamps."),
        ([100] * 2, True, 12_000, "The log holds only stalls, so it is taken to cover 12s: one"),
        ([100] * 4, True, 8000, "The log holds only stalls, so it is taken to cover 8s: one"),
    ],
)
def test_the_time_that_a_log_covers_is_stated(lengths, only_stalls, watched_ms, words):
    log = stall_log(lengths, 6000, only_stalls)
    assert stalls_of_log(log, None).watched_ms == watched_ms
    (note,) = log.sample.remarks.notes
    assert note.startswith(words)
    assert note.endswith(" If it covers longer, pass --observed, or the rate is too high.")


def test_stalls_have_no_rate_if_the_timestamps_cannot_hold_them():
    found = [stalls_of_log(stall_log([400, 600], span), None) for span in (None, 999, 1000)]
    assert [each and each.watched_ms for each in found] == [None, None, 1000]


@pytest.mark.parametrize(("span_ms", "least_s"), [(None, 2), (1500, 2), (3000, 3)])
def test_a_log_cannot_cover_less_than_its_timestamps_or_its_stalls(span_ms, least_s):
    log = stall_log([500, 1500], span_ms)
    assert stalls_of_log(log, 1000 * least_s).watched_ms == 1000 * least_s
    with pytest.raises(InputError, match=f"^The log spans at least {least_s}s, but --observed"):
        stalls_of_log(log, 1000 * least_s - 1)


def test_many_lengths_share_bins_of_an_eighth_of_a_doubling():
    assert len(stalls_of_log(stall_log(range(256, 356), 1e6), None).bins) == 100
    bins = stalls_of_log(stall_log([*range(256, 357), 260], 1e6), None).bins
    assert bins == ((256, 279, 25), (280, 304, 25), (305, 331, 27), (332, 356, 25))
