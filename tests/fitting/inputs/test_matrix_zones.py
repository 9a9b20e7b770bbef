"""Matrices that name their zones, in the layouts that clouds and latency services publish."""

import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from raftlab_fitting.inputs.matrix import read_delay_matrix, read_matrix
from raftlab_records.errors import InputError

AB = [[1, 20], [21, 2]]
NESTED = {"a": {"a": 1, "b": 20}, "b": {"b": 2, "a": 21}}


@pytest.fixture
def read(tmp_path):
    def read(content, unit=None):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "delays").write_text(text)
        return read_matrix(tmp_path / "delays", unit)

    return read


def with_leaves(leaf):
    return {a: {b: leaf(ms) for b, ms in row.items()} for a, row in NESTED.items()}


@pytest.mark.parametrize(
    "content",
    [
        "| delay (ms) | b | a |\n| --- | :---: | :---: |\n| **a** | 20 | 1 |\n| `b` | 2 | 21 |\n",
        "From/To (ms),a,b\na,1,20\nb,21,2\n",
        "a a 1ms\na b 20ms\nb a 21ms\nb b 2ms\n",
        "a -> a: 1 ms\na -> b: 20 ms\nb -> a: 21 ms\nb -> b: 2 ms\n",
        "from to delay_ms\na a 1\na b 20\nb a 21\nb b 2\n",
        "to,from,ms\na,a,1\nb,a,20\na,b,21\nb,b,2\n",
        "src;dst;min_ms;avg_ms;max_ms\na;a;0;1;9\na;b;0;20;99\nb;a;0;21;99\nb;b;0;2;9\n",
        [{"from": a, "to": b, "ms": ms} for a, row in NESTED.items() for b, ms in row.items()],
        NESTED,
        f"```json\n// measured in March\n{json.dumps(NESTED)}\n```\n",
        {"unit": "s"} | with_leaves(lambda ms: ms / 1000),
        {"metadata": {"unit": "microseconds"}, "data": with_leaves(lambda ms: ms * 1000)},
        with_leaves(lambda ms: {"min": 0, "p50": ms, "p99": 99}),
        with_leaves(lambda ms: f"{ms} ms"),
        [
            {"region": a, "averages": [{"regionTo": b, "average": ms} for b, ms in row.items()]}
            for a, row in NESTED.items()
        ],
    ],
)
def test_every_layout_gives_the_same_zones(read, content):
    matrix = read(content)
    assert (matrix.names, matrix.ms) == (("a", "b"), AB)


def test_zones_may_be_addresses_or_numbers(read):
    a, b = "10.100.200.101", "10.100.200.102"
    assert read(f"{a},{b},5ms\n{b},{a},6ms\n").names == (a, b)
    assert read("from,to,ms\n1,2,5\n2,1,6\n1,1,0\n").ms == [[0, 5], [6, None]]


def test_nan_in_json_is_a_gap(read):
    assert read('{"a": {"b": NaN}, "b": {"a": 5}}').ms == [[None, None], [5, None]]


def test_what_was_assumed_is_said(read):
    assert read(NESTED).notes == ["It gives no unit, so its numbers were taken as milliseconds."]
    assert read(NESTED, "ms").notes == []
    assert "'avg_ms'" in read("from,to,min_ms,avg_ms\na,b,1,2\nb,a,1,2\n").notes[0]


@pytest.mark.parametrize(
    ("content", "round_trips"),
    [
        ("RTT (ms),a,b\na,0,1\nb,2,0\n", True),
        ("from,to,rtt_ms\na,b,1\nb,a,2\n", True),
        ({"rtt_ms": NESTED}, True),
        ("One-way delay (ms),a,b\na,0,1\nb,2,0\n", False),
        ("Latency (ms),a,b\na,0,1\nb,2,0\n", None),
    ],
)
def test_a_file_may_say_whether_it_holds_round_trips(read, content, round_trips):
    assert read(content).round_trips is round_trips


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,5ms\nb,a,5ms\na,b,6ms\n", "line 3: the delay from a to b is given twice"),
        ('{"a": {"b": 5, "b": 6}, "b": {"a": 5}}', "'b' is given twice"),
        ("from,to,delay\na,b,5\nb,a,5\n", "line 2.*no unit"),
        ("from,to,min_ms,max_ms\na,b,1,2\nb,a,1,2\n", "not clear which figure.*min_ms, max_ms"),
        ("from,to,ms\na,b,5\nb,a,slow\n", "line 3.*'slow', not a duration"),
        (with_leaves(lambda ms: ms / 1000), "no unit"),
        (with_leaves(lambda ms: ms * 1000), "no unit"),
        ({"monday": NESTED, "tuesday": NESTED}, "several matrices: monday, tuesday"),
        ("ms,b,a,see\na,9,1,5\nb,1,9,5\nc,5,5,1\n", "the column 'see' cannot be matched"),
        ("ms,x,y\na,20,1\nb,2,21\n", "on the diagonal, and not the shortest"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_between_replicas_the_diagonal_is_zero(tmp_path):
    (tmp_path / "delays.json").write_text(json.dumps(NESTED))
    assert read_delay_matrix(tmp_path / "delays.json") == [[0, 20], [21, 0]]


def as_square(delays, names, columns):
    rows = [[a, *(delays[a, b] for b in columns)] for a in names]
    return "\n".join(",".join(map(str, row)) for row in [["delay (ms)", *columns], *rows])


def as_markdown(delays, names, columns):
    header, *rows = as_square(delays, names, columns).replace(",", " | ").split("\n")
    return "\n".join(f"| {row} |" for row in [header, " | ".join(["---"] * 3), *rows])


def as_pairs(delays, names, columns):
    return "\n".join(f"{a} {b} {delays[a, b]}ms" for b in columns for a in names)


def as_pairs_with_header(delays, names, columns):
    return "dst\tms\tsrc\n" + "\n".join(f"{b}\t{delays[a, b]}\t{a}" for a in names for b in columns)


def as_nested(delays, names, columns):
    return {"unit": "ms", "data": {a: {b: delays[a, b] for b in columns} for a in names}}


ZONES = ["fra", "eu-west-1", "us-east-1a", "10.0.0.7", "Zürich", "dc2", "tor", "to-1", "source"]


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.sampled_from(ZONES), min_size=2, max_size=6, unique=True),
    st.sampled_from([as_square, as_markdown, as_pairs, as_pairs_with_header, as_nested]),
    st.data(),
)
def test_named_delays_come_back_from_any_layout_and_order(read, names, layout, data):
    delay = st.integers(0, 99_999).map(lambda n: n / 100)
    delays = {(a, b): data.draw(delay) for a in names for b in names}
    matrix = read(layout(delays, names, data.draw(st.permutations(names))))
    assert delays == {
        (a, b): ms
        for a, row in zip(matrix.names, matrix.ms, strict=True)
        for b, ms in zip(matrix.names, row, strict=True)
    }


def test_a_bad_first_delay_in_a_list_of_pairs_is_named(tmp_path):
    (tmp_path / "m.csv").write_text("from,to,rtt_ms\na,b,#DIV/0!\na,c,82\nb,c,70\n")
    with pytest.raises(InputError, match="line 2: the delay from a to b is '#DIV/0!'"):
        read_matrix(tmp_path / "m.csv")
