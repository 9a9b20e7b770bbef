from datetime import UTC, datetime

import pytest

from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_records.durations import HOUR, MINUTE
from raftlab_records.errors import InputError

START = datetime(2024, 1, 31, 14, 5, tzinfo=UTC).timestamp() * 1000


@pytest.fixture
def read(tmp_path):
    def read(rows, header="Start;END ;Kind;Replica", **hints):
        (tmp_path / "log.csv").write_text(f"{header}\n{rows}")
        return read_measurements(tmp_path / "log.csv", Hints(**hints))

    return read


@pytest.mark.parametrize(
    "start",
    [
        "2024-01-31T14:05:00Z",
        "2024-01-31 19:35:00+05:30",
        "2024-01-31 09:05 -0500",
        "2024-01-31 14:05:00 UTC",
        "2024/1/31 14:05",
        "31/01/2024 14:05",
        "1/31/24 2:05 PM",
        "31.01.2024, 14:05:00,000",
        "31 Jan 2024 14:05",
        "31-JAN-24 14:05",
        "January 31st, 2024 at 2:05pm",
        "Wed, 31 Jan 2024 14:05:00 GMT",
        "Wed Jan 31 14:05:00 UTC 2024",
        "1706709900",
        "1706709900000",
    ],
)
def test_spellings_of_a_moment(read, start):
    (incident,) = read(f"{start};;Process;a").incidents
    assert (incident.start_ms, incident.end_ms, incident.kind) == (START, None, "process")


def test_day_and_month(read):
    rows = "01/02/2024 10:00;02/02/2024 10:00;hw;a\n"
    with pytest.raises(InputError, match=r"line 2.*'01/02/2024 10:00'.*--dates day-first"):
        read(rows)
    day_first, month_first = (
        read(rows, dates=s).incidents[0] for s in ("day-first", "month-first")
    )
    assert day_first.end_ms - day_first.start_ms == 24 * HOUR
    assert month_first.end_ms - month_first.start_ms == 31 * 24 * HOUR
    assert read(rows + "13/02/2024;;hw;a").incidents[0] == day_first


def test_numbers_as_moments(read):
    rows = "45322,586805556;45322,6;process;a"
    with pytest.raises(InputError, match="--dates serial"):
        read(rows)
    assert read(rows, dates="serial").incidents[0].start_ms == START
    (counted,) = read("2;150;bundle;a", "start_h;end (min);kind;replica").incidents
    assert (counted.start_ms, counted.end_ms) == (2 * HOUR, 150 * MINUTE)


def test_a_length_in_place_of_the_end(read):
    (incident,) = read("2024-01-31 14:05;3,5;bundle", "start;Down Time (min);type").incidents
    assert incident.end_ms == START + 3.5 * MINUTE


def test_bad_rows_are_counted(read):
    good = "2024-01-02;2024-01-03;bundle;a\n"
    log = read(
        f"{good}soon;;bundle;a\n2024-01-05;2024-01-04;bundle;a\n2024-01-05;x;bundle;a\n{good}"
    )
    assert [incident.line for incident in log.incidents] == [2]
    assert log.remarks.left_out == {
        "unreadable in its start": [3],
        "negative in length": [4],
        "unreadable in its end": [5],
        "a repeat of an earlier row": [6],
    }


def test_refusals(read):
    with pytest.raises(InputError, match="time zone"):
        read("2024-01-02 10:00Z;2024-01-03 10:00;bundle;a")
    with pytest.raises(InputError, match="lacks kind"):
        read("2024-01-02;2024-01-03;a", "start;end;box", replica_column="box")
    with pytest.raises(InputError, match="unreadable in its start"):
        read("2024-01-02 10:00 CST;;bundle;a")


@pytest.mark.parametrize(
    ("header", "row", "hints"),
    [
        ("Day;From;To;Type", "2024-01-31;14:05;14:35;process", {}),
        ("Start Date;Start Time;End Date;End Time;Kind", "31.1.2024;14:05;31.1.2024;14:35;jvm", {}),
        ("Date;Time;Duration (min);Kind", "2024-01-31;14:05;30;process", {"start_column": "Time"}),
        ("Date;Time;Duration (min);Kind", "2024-01-31;14:05;30;process", {}),
        ("id;created_at;resolved_at", "7;1706709900;1706711700", {"kind": ("process",)}),
        (
            "Prob Started;Prob Fixed;Type",
            "1/31/2024 14:05;1/31/2024 14:35;OS",
            {"kind": ("os=jvm",)},
        ),
        (
            "Beginn;Ende;Ursache",
            "31.01.2024 14:05;31.01.2024 14:35;Absturz",
            {
                "start_column": "Beginn",
                "end_column": "Ende",
                "kind_column": "Ursache",
                "kind": ("Absturz=process",),
            },
        ),
    ],
)
def test_columns_and_kinds_of_other_names(read, header, row, hints):
    (incident,) = read(row, header, **hints).incidents
    assert (incident.start_ms, incident.end_ms) == (START, START + 30 * MINUTE)
    assert incident.kind == "process"


def test_an_incident_over_midnight(read):
    log = read("2024-01-31;23:50;00:10;process", "Date;Start;End;Type")
    assert log.length_ms(log.incidents[0]) == 20 * MINUTE
    assert "next day: line 2" in log.remarks.notes[0]


def test_rows_that_are_left_out_keep_the_span_and_hide_their_kind(read):
    log = read("2024-01-01;x;bundle;a\n2024-01-05;2024-01-06;hw;a\n;2024-01-11;hw;b")
    assert (log.last_ms - log.first_ms, len(log.incidents)) == (240 * HOUR, 1)
    assert "bundle" in log.hidden_kinds and "process" not in log.hidden_kinds


def test_a_kind_for_all_other_rows_leaves_ours_alone(read):
    rows = "2024-01-01;2024-01-02;hardware;a\n2024-01-03;2024-01-04;oom;a"
    assert [row.kind for row in read(rows, kind=("process",)).incidents] == ["hardware", "process"]


@pytest.mark.parametrize(
    ("kind", "message"),
    [(("sofware=process",), "Did you mean 'software'"), (("software=disk",), "no kind of failure")],
)
def test_a_mistyped_kind(read, kind, message):
    with pytest.raises(InputError, match=message):
        read("2024-01-01;2024-01-02;software;a", kind=kind)


@pytest.mark.parametrize(
    "header", ["start,end,kind,replica", "Start Time;End Time;Kind", "start end"]
)
def test_a_log_without_rows(read, header):
    with pytest.raises(InputError, match="no rows of data"):
        read("", header)
