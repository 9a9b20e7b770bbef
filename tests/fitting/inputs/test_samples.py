import bz2
import codecs
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from datetime import timedelta

import openpyxl
import pytest

from raftlab_fitting.inputs import unpack
from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_fitting.inputs.numbers import header_unit
from raftlab_records.errors import InputError

VALUES = [1.5, 20, 1234.5]
PLAIN = "host,Down Time (min)\nMünchen,1.5\nb,20\nc,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, censored_column=None, **hints):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_measurements(path, Hints(**hints), column, censored_column)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("data.csv")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


SAME = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "padded with NUL": PLAIN.replace("b,", "b\0,"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "thousands points": "host;minutes\na;1,5\nb;20\nc;1.234,5\n",
    "thousands spaces": "minutes\n1,5\n20\n1\xa0234,5\n",
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "one column of decimal commas": "Down time, min\n1,5\n20\n1234,5\n",
    "title": f"Outages of the last 30 days\n\n{PLAIN}",
    "titles right above one column": "# Outages\n# Source: ops\nDown (min)\n1.5\n20\n1234.5\n",
    "details": f"Exported,2024-01-31\nRows,3\n\n{PLAIN}",
    "empty rows": PLAIN.replace("\nb", "\n,\n\nb") + ",\n",
    "units row": "host,down\n,min\na,1.5\nb,20\nc,1234.5\n",
    "total": PLAIN + "Total,1256\n",
    "excel separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "markdown": "| host | minutes |\n|---|---:|\n| a | 1.5 |\n| b | 20 |\n| c | 1234.5 |\n",
    "spaces": "# id minutes\n1  1.5\n2  20\n3  1234.5\n",
    "units in cells": "1.5 min\n20MIN\n74070 s\n",
    "one row": "1.5min, 20min, 1234.5min",
    "one labelled row": "minutes;1,5;20;1234,5",
    "json lines": "".join(json.dumps({"a": "x", "down_min": v}) + "\n" for v in VALUES),
    "nested json": json.dumps([{"down": {"minutes": v}} for v in VALUES], indent=1),
    "json columns": json.dumps({"minutes": VALUES}),
    "xlsx": workbook(notes=[["Read me"]], data=[["Title"], [], ["minutes"], *zip(VALUES)]),
    "xlsx durations": workbook(data=[["minutes"], *([timedelta(minutes=v)] for v in VALUES)]),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(data=PLAIN),
    "tar.gz": tarred(PLAIN.encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_numbers(read, form):
    sample = read(SAME[form])
    assert (sample.unit, sample.values) == ("min", pytest.approx(VALUES))


@pytest.mark.parametrize("name", ["Down Time (min)", "down_time_min", " DOWNTIME ", "2"])
def test_a_column_is_found_however_it_is_spelled(read, name):
    assert read(PLAIN, name).values == VALUES


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("latency_ms", "ms"),
        ("latencyMs", "ms"),
        ("RTT [µs]", "us"),
        ("Repair time in Hours", "h"),
        ("rtt_min_ms", "ms"),
        ("t/ms", "ms"),
        ("Last 30 days", None),
        ("writes_per_s", None),
        ("ops/s", None),
        ("items", None),
        ("y", None),
        ("length (m)", None),
    ],
)
def test_unit_of_a_header(header, unit):
    assert header_unit(header) == unit


@pytest.mark.parametrize("start", [b"", codecs.BOM_UTF8])
@pytest.mark.parametrize("micro", ["\u00b5", "\u03bc"])
def test_a_stray_byte_does_not_hide_the_microseconds_of_a_log(read, start, micro):
    log = "".join(f"10:00:00 the put took {took}\n" for took in (f"500{micro}s", "2ms", "3ms"))
    assert read(start + log.encode() + b"10:00:01 caf\xe9 \x81\n").values == [0.5, 2, 3]


def test_durations_in_cells(read):
    assert read("seconds\n1h 30min\n0:03:30\n500 ms\n2\n1m5s\n").values == [5400, 210, 0.5, 2, 65]


def test_a_column_without_header_keeps_its_first_value(read):
    assert read("3\n4\n5\n", unit="Hours").values == [3, 4, 5]
    assert read("3,\n4,\n", unit="h").values == [3, 4]
    assert "'about 3', is taken as the header" in read("about 3\n4\n", unit="h").remarks.notes[0]
    assert read("3", unit="h").values == [3]
    assert read("id,hours\n1,3\n").values == [3]


def test_bad_values_are_counted_with_their_lines(read):
    sample = read("id,ms\na,oops\nb,0\nc,-2\nd,\ne,n/a\nf,7\ng,inf\nh,1_0\n")
    assert sample.values == [7]
    assert sample.remarks.left_out == {
        "non-numeric": [2, 8, 9],
        "zero": [3],
        "negative": [4],
        "missing": [5, 6],
    }
    assert "3 rows left out as non-numeric, such as 'oops': lines 2, 8, 9." in (
        sample.remarks.messages()
    )


def test_bad_values_at_the_top_of_a_single_column_are_not_its_header(read):
    sample = read("value\ntimeout\n3\n\n4\n", unit="s")
    assert (sample.name, sample.values) == ("value", [3, 4])
    assert sample.remarks.left_out == {"non-numeric": [2], "missing": [4]}


def test_censoring(read):
    sample = read("hours,lost\n450,0\n460,1\n5,TRUE\n6,no\n7,maybe\n8,\n", censored_column="Lost")
    assert sample.censored == [False, True, True, False]
    assert sample.remarks.left_out == {"neither censored nor observed": [6, 7]}


def test_the_tables_of_a_run_bring_their_own_censoring(read):
    repairs = "detect_ms,restart_ms,censored,censored_phases\n5,900,1,restart+outage\n6,70,0,\n"
    assert read(repairs, "detect_ms").censored == [False, False]
    assert read(repairs, "restart_ms").censored == [True, False]
    writes = "due_ms,latency_ms,outcome\n1,11,ok\n12,500,unknown\n"
    assert read(writes, "latency_ms").censored == [False, True]


def test_a_column_called_censored_is_never_ignored(read):
    sample = read("hours,censored\n450,0\n460,1\n")
    assert (sample.values, sample.censored) == ([450, 460], [False, True])
    assert "taken as censored" in sample.remarks.notes[0]


@pytest.mark.parametrize(
    ("content", "message", "hint", "values"),
    [
        ("ms\n1,234\n2,500\n", "line 2: '1,234'.*--decimal", {"decimal": "comma"}, [1.234, 2.5]),
        ("ms\n1,234\n950\n", "line 2: '1,234'.*--decimal", {"decimal": "point"}, [1234, 950]),
        ("a;ms\nx;1.200\ny;950\n", "'1.200'.*--decimal", {"decimal": "comma"}, [1200, 950]),
        ('who,ms\n"1,2",1.234\n', "'1.234'.*--decimal", {"decimal": "point"}, [1.234]),
        ("latency\n3\n4\n", "no unit.*--unit", {"unit": "s"}, [3, 4]),
        ("3 ms\n4\n", "no unit in some", {"unit": "s"}, [0.003, 4]),
        (workbook(a=[["ms"], [1]], b=[["ms"], [2]]), "a, b.*--sheet", {"sheet": "B"}, [2]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, message, hint, values):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **hint).values == pytest.approx(values)


def test_one_number_or_two_columns(read):
    with pytest.raises(InputError, match=r"--decimal comma.*--separator comma"):
        read("12,5\n13,2\n", unit="s")
    assert read("12,5\n13,2\n", unit="s", decimal="comma").values == [12.5, 13.2]
    assert read("12,5\n13,2\n", "1", unit="s", separator="comma").values == [12, 13]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,ms\n", {}, "no rows of data"),
        ("ms\n0\n-1\n", {}, "no usable duration.*zero.*line 2.*negative.*line 3"),
        ("a_ms,b_ms\n1,2.5\n", {}, "a_ms, b_ms.*--column"),
        (PLAIN, {"column": "hots"}, "Did you mean 'host'"),
        (PLAIN, {"unit": "s"}, "says min, but --unit says s"),
        (PLAIN, {"unit": "m"}, "not a unit"),
        ("ms,ms\n1,2.5\n", {"column": "ms"}, "both called"),
        ("a,ms\nx,1\ny,1,234.5\n", {}, "line 3: 3 cells under 2 columns"),
        ('ms,a\n1,"x\n2,y\n3,z\n', {}, "line 2.*quotation mark"),
        ("ms\n1\n2\nseconds\n3\n", {}, "line 4: a second header"),
        ('{"ms": 1}\n{"ms": 2', {}, "line 2: not valid JSON"),
        (gzip.compress(PLAIN.encode())[:-9], {}, "cannot unpack"),
        (zipped(a="1", b="2"), {}, "holds 2 files"),
        (b"\xd0\xcf\x11\xe0rest", {}, "Save it as xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 2**20)
    for bomb in (gzip.compress(b"1\n" * 2**20), zipped(a="1\n" * 2**20)):
        with pytest.raises(InputError, match="limit of 1 MiB"):
            read(bomb)
    monkeypatch.setattr(unpack, "MAX_LINES", 2)
    with pytest.raises(InputError, match="limit of 2 lines"):
        read(PLAIN)


LINUX_PING = """PING b (192.0.2.2) 56(84) bytes of data.
64 bytes from 192.0.2.2: icmp_seq=1 ttl=64 time=10.2 ms
64 bytes from 192.0.2.2: icmp_seq=1 ttl=64 time=99.0 ms (DUP!)
64 bytes from 192.0.2.2: icmp_seq=3 ttl=64 time=11 ms

--- b ping statistics ---
3 packets transmitted, 2 received, +1 duplicates, 33.3% packet loss, time 2003ms
rtt min/avg/max/mdev = 10.2/10.6/11.0/0.4 ms
"""
WINDOWS_PING = """Pinging 192.0.2.2 with 32 bytes of data:
Reply from 192.0.2.2: bytes=32 time=12ms TTL=64
Request timed out.
Antwort von 192.0.2.2: Bytes=32 Zeit=14ms TTL=64
Reply from 192.0.2.2: bytes=32 time<1ms TTL=64
    Minimum = 12ms, Maximum = 14ms, Average = 13ms
"""


def test_ping(read):
    linux, windows = read(LINUX_PING), read(WINDOWS_PING.encode("utf-16"))
    assert (linux.round_trips.values, linux.lost) == ([10.2, 11], 1)
    assert linux.round_trips.remarks.left_out == {"a duplicate reply": [3]}
    assert windows.round_trips.bins == [(0, 1, 1), (11.5, 12.5, 1), (13.5, 14.5, 1)]
    assert (windows.round_trips.remarks.left_out, windows.lost) == ({"unanswered": [3]}, 1)
    with pytest.raises(InputError, match="without -q"):
        read("\n".join(line for line in LINUX_PING.splitlines() if "seq" not in line))
