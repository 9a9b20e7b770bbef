import contextlib
import csv
import gzip
import io
from datetime import datetime
from itertools import accumulate, pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from raftlab_fitting.inputs.dates import parse_timestamp
from raftlab_fitting.inputs.hints import AmbiguousError, Hints
from raftlab_fitting.inputs.matrix import read_delay_matrix
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError

repeatable = settings(deadline=None, derandomize=True, database=None, max_examples=150)
thousandths = st.integers(1, 10**9).map(lambda n: n / 1000) | st.integers(1, 5000).map(float)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "data"


@st.composite
def saved(draw, rows):
    """The rows as some program might save them, and its decimal mark."""
    decimal = draw(st.sampled_from(["point", "comma"]))
    grouping = draw(st.sampled_from(["", ","]))
    swap = str.maketrans(".,", ",.") if decimal == "comma" else {}
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(draw(st.sampled_from([[], [["Export of März 2024"], []]])))
    for row in rows:
        writer.writerow(
            cell if isinstance(cell, str) else f"{cell:{grouping}.12g}".translate(swap)
            for cell in row
        )
    data = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return gzip.compress(data) if draw(st.booleans()) else data, decimal


@repeatable
@given(st.lists(thousandths, min_size=1, max_size=8), st.booleans(), st.data())
def test_a_column_is_read_rightly_or_the_reader_asks(path, values, with_names, data):
    rows = [["Latency (ms)"], *([value] for value in values)]
    if with_names:
        rows = [[f"host {'abcdefghi'[i]}", *row] for i, row in enumerate(rows)]
    content, decimal = data.draw(saved(rows))
    path.write_bytes(content)
    assert read_measurements(path, Hints(decimal=decimal)).values == values
    with contextlib.suppress(AmbiguousError):
        unaided = read_measurements(path, Hints()).values
        # With no comma anywhere in the file, the point in 1.234 is a decimal point.
        pointed = [value / 1000 if value >= 1000 else value for value in values]
        whole = decimal == "comma" and all(value.is_integer() for value in values)
        assert unaided == values or (whole and unaided == pointed)


@repeatable
@given(st.integers(2, 6), st.booleans(), st.booleans(), st.data())
def test_a_matrix_comes_back(path, size, row_labels, column_labels, data):
    delays = st.integers(0, 9999).map(lambda n: n / 100) | st.integers(0, 3).map(float)
    matrix = [[0 if i == j else data.draw(delays) for j in range(size)] for i in range(size)]
    names = [f"node{i}" for i in range(size)]
    rows = [[name] * row_labels + row for name, row in zip(names, matrix, strict=True)]
    path.write_bytes(data.draw(saved([[""] * row_labels + names] * column_labels + rows))[0])
    assert read_delay_matrix(path, "ms") == matrix


@repeatable
@given(st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)))
def test_a_moment_comes_back(moment):
    moment = moment.replace(microsecond=0)
    for form, style in [
        ("%Y-%m-%dT%X", None),
        ("%d.%m.%Y %X", "day-first"),
        ("%m/%d/%y %I:%M:%S %p", "month-first"),
        ("%a %b %d %X %Y", None),
        ("%d %B %Y, %X", None),
    ]:
        assert parse_timestamp(moment.strftime(form), style) == moment


PIECES = [*'019.,;\t\n\n\n "-:[]{}|#e', "ms", "h", "start", "end", "kind", "2024-01-31", "1e999"]


@settings(repeatable, max_examples=500)
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode))
def test_any_file_is_read_or_refused_with_a_message(path, content):
    path.write_bytes(content)
    for read in (read_measurements, lambda path, hints: read_delay_matrix(path, hints.unit)):
        try:
            assert read(path, Hints(unit="ms"))
        except InputError as error:
            assert str(path) in str(error)


NEIGHBOURS = {
    "request_id": lambda row: 7001 + 13 * row,
    "timestamp_ms": lambda row: str(1_700_000_000_000 + 250 * row),
    "time": lambda row: f"10:{row:02}:00",
    "time_s": lambda row: 5 * row + 5,
    "year": lambda row: str(2001 + row),
    "bytes": lambda row: 512 + row * 37 % 11,
    "host": lambda row: f"node{row % 2}",
}


@repeatable
@given(
    st.lists(st.integers(1, 99_999).map(lambda n: n / 100), min_size=4, max_size=9),
    st.lists(st.sampled_from(list(NEIGHBOURS)), min_size=1, max_size=4, unique=True),
    st.sampled_from(["latency", "Dauer (ms)", "value", "rtt_min", None]),
    st.data(),
)
def test_no_neighbour_is_taken_for_the_durations(path, values, others, name, data):
    names = data.draw(st.permutations([*others, *filter(None, [name])]))
    rows = [
        [NEIGHBOURS[own](row) if own != name else value for own in names]
        for row, value in enumerate(values)
    ]
    content, decimal = data.draw(saved([names, *rows]))
    path.write_bytes(content)
    try:
        sample = read_measurements(path, Hints(unit="ms", decimal=decimal))
    except InputError:
        if name is None:
            return
        try:
            sample = read_measurements(path, Hints(unit="ms", decimal=decimal), name)
        except InputError as refusal:
            # The drawn values can differ so much between the two hosts that one must be chosen.
            assert "several series, which 'host' tells apart" in str(refusal)
            one_host = Hints(unit="ms", decimal=decimal, series=("node0",))
            sample = read_measurements(path, one_host, name)
            name, values = "node0", values[::2]
    assert (sample.name, sample.values) == (name, values)


def as_ranges(bins):
    return [["from (ms)", "to (ms)", "count"], *map(list, bins)]


def as_upper_ends(bins):
    return [["up to (ms)", "count"], *([high, size] for _, high, size in bins)]


def as_running_total(bins):
    totals = accumulate(size for *_, size in bins)
    return [["ms", "cumulative count"], *([b[1], n] for b, n in zip(bins, totals, strict=True))]


@repeatable
@given(
    st.lists(st.integers(1, 9999).map(lambda n: n / 10), min_size=3, max_size=9, unique=True),
    st.sampled_from([as_ranges, as_upper_ends, as_running_total, None]),
    st.data(),
)
def test_a_histogram_comes_back(path, ends, layout, data):
    bins = [(*ends, data.draw(st.integers(1, 10**6))) for ends in pairwise([0, *sorted(ends)])]
    if layout:
        content, decimal = data.draw(saved(layout(bins)))
    else:
        totals = [*as_running_total(bins)[1:], ["+Inf", sum(size for *_, size in bins)]]
        lines = data.draw(st.permutations([f'a_ms_bucket{{le="{le}"}} {n}' for le, n in totals]))
        content, decimal = "\n".join(lines).encode(), None
    path.write_bytes(content)
    assert [
        each for each in read_measurements(path, Hints(decimal=decimal)).bins if each.size
    ] == bins


@repeatable
@given(
    st.lists(st.integers(1, 10**7), min_size=3, max_size=8, unique=True),
    st.sampled_from(["2024-01-31T10:00:00Z ", "Jan 31 10:00:00 a kv[7]: ", "[12.500s] ", ""]),
    st.sampled_from(["the write took {}", "msg=put took={} id=7", "flush done ({} for 3 keys)"]),
    st.data(),
)
def test_durations_in_a_log_come_back_in_any_units(path, microseconds, stamp, message, data):
    units = st.sampled_from([("µs", 1), (" us", 1), ("ms", 1e3), (" ms", 1e3), ("s", 1e6)])
    drawn = [(us, *data.draw(units)) for us in microseconds]
    lines = [stamp + message.format(f"{us / size:.6f}{unit}") for us, unit, size in drawn]
    path.write_text("\n".join(lines), encoding="utf-8")
    sample = read_measurements(path, Hints())
    read_us = [value * UNIT_MS[sample.unit] * 1000 for value in sample.values]
    assert read_us == pytest.approx(microseconds)
