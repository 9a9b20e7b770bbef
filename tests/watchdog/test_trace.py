"""format-1-trace.csv was written by two watchdogs in turn. Every later release must open it."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_records import InputError
from raftlab_records.formats.trace import is_trace, read_trace, repair_times
from raftlab_watchdog.policy.episodes import Note
from raftlab_watchdog.reporting.recorder import Recorder
from tests.support import raftlab

FORMAT_1 = Path(__file__).with_name("format-1-trace.csv")


@pytest.fixture
def trace(tmp_path):
    return Path(shutil.copy(FORMAT_1, tmp_path))


def test_format_1_opens():
    assert [(row.kind, row.duration_ms, row.censored) for row in repair_times(FORMAT_1)] == [
        *(("bundle", ms, False) for ms in (5.6703, 9.3069, 12.712)),
        ("process", 308.9388, False),
        *(("bundle", ms, False) for ms in (2.0681, 4.4634, 3.3848)),
        ("bundle", 183.5021, True),
        ("process", 864.3587, False),
    ]


@pytest.mark.slow
def test_fit_reads_format_1():
    bundles = json.loads(raftlab("fit", FORMAT_1, "--json").stdout)["kinds"]["bundle"]
    assert (bundles["n"], bundles["censored"]) == (7, 1)


def write_trace(path, *notes):
    with closing(Recorder(path, "name")) as recorder:
        for event, episode, elapsed_ms in notes:
            recorder.record(1.0, Note(event, "bundle", "b", episode, elapsed_ms))
    return path


def test_the_time_until_active_is_that_of_the_last_time_that_held(tmp_path):
    endings = [
        [("active", 1), ("inactive", 2), ("active", 3), ("repaired", 9)],
        [("active", 4), ("abandoned", 9)],
        [("active", 5), ("inactive", 6), ("abandoned", 9)],
        [("repaired", 7)],  # without [serving]
    ]
    rows = [
        (event, episode, ms)
        for episode, ending in enumerate(endings, 1)
        for event, ms in [("detected", 0), ("action", 0), *ending]
    ]
    in_a_boot = ("action", None, None)
    path = write_trace(tmp_path / "trace.csv", *rows, in_a_boot)
    assert [repair.active_ms for repair in repair_times(path)] == [3, 4, None, None]
    read = read_measurements(path, Hints())
    assert {kind: (s.values, s.censored) for kind, s in read.repairs.items()} == {
        "bundle": ([9, 9, 9, 7], [False, True, True, False]),
        "bundle_active": ([3, 4, 9, 7], [False, False, True, False]),
    }
    assert read.remarks.messages() == []


def test_a_torn_last_row_is_replaced_and_text_stays_text(trace):
    before = read_trace(trace)
    with trace.open("a") as file:
        file.write("1,controller,2026-")
    assert read_trace(trace) == before
    with closing(Recorder(trace, "=SUM(1)")) as recorder:
        recorder.record(1.0, Note("blocked", detail='a,"b"\nc'))
    *kept, added = read_trace(trace)
    assert kept == before and (added.name, added.detail) == ("=SUM(1)", 'a,"b" c')
    assert ",=SUM" not in trace.read_text()


def test_a_repair_cut_short_by_a_killed_watchdog_is_censored(trace):
    lines = trace.read_text().splitlines(keepends=True)
    first_repair = next(at for at, line in enumerate(lines) if ",repaired," in line)
    trace.write_text("".join(lines[:first_repair] + lines[1:]))
    assert [row.censored for row in repair_times(trace)[:2]] == [True, False]


@pytest.mark.parametrize("use", [read_trace, lambda path: Recorder(path, "name")])
def test_a_newer_format_is_refused_and_left_alone(trace, use):
    newer = trace.read_text().replace("\n1,", "\n2,").replace(",detail", ",details")
    trace.write_text(newer)
    assert is_trace(trace)
    with pytest.raises(InputError, match="format 2 is newer"):
        use(trace)
    assert trace.read_text() == newer


def test_nothing_is_appended_under_rearranged_columns(trace):
    trace.write_text(trace.read_text().replace("kind,subject", "subject,kind"))
    with pytest.raises(InputError, match="columns were changed"):
        Recorder(trace, "name")
