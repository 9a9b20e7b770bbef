"""The targets that read a user's file: tables, and what tools print and log."""

import json
import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from benchmarks.fuzzing import packing
from benchmarks.fuzzing.target import JSON_WORDS, NUMBER_WORDS, Target, is_duration, nested, require
from raftlab_fitting.inputs.failures.incidents import IncidentLog
from raftlab_fitting.inputs.failures.traces import Trace
from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.outputs.ping import Pings
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.observation.scrape import parse_scrapes
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError
from tests.fitting.inputs import samples_of_kinds as kinds
from tests.fitting.observation.pages import Member

Reader = Callable[[bytes], None]

_FOLDER = tempfile.TemporaryDirectory(prefix="raftlab-fuzz-")
_FILE = Path(_FOLDER.name) / "input"


def _check_sample(sample: Sample) -> None:
    unit_ms, bins = UNIT_MS[sample.unit], sample.bins
    require(all(0 < v * unit_ms < math.inf for v in sample.values), "a value is no duration")
    require(len(sample.censored) == len(sample.values), "values and censoring differ in number")
    require(sample.size > 0 and not (bins and sample.values), "a sample is empty")
    require(all(is_duration(b.low * unit_ms) and b.low < b.high for b in bins), "a bin is no range")
    require(all(b.size >= 0 for b in bins), "a count is negative")
    require(all(a.high <= b.low * (1 + 1e-6) for a, b in pairwise(bins)), "bins overlap")
    require(is_duration((sample.stated_mean or 0) * unit_ms), "a mean is no duration")
    sample.remarks.messages()


def _measurements(
    content: bytes, column: str | None = None, rates: bool = False, **hints: Any
) -> None:
    _FILE.write_bytes(content)
    match read_measurements(_FILE, Hints(**hints), column, for_rates=rates):
        case Sample() as sample:
            _check_sample(sample)
        case Pings(sample, lost):
            _check_sample(sample)
            require(lost >= 0, "fewer than no pings are lost")
        case LoggedStalls(sample, _, span_ms):
            _check_sample(sample)
            require(is_duration(span_ms or 0), "a log's span is no duration")
        case Trace(repairs):
            for sample in repairs.values():
                _check_sample(sample)
        case IncidentLog() as log:
            lengths = [log.last_ms - log.first_ms, *map(log.length_ms, log.incidents)]
            require(all(map(is_duration, lengths)), "an incident's length is no duration")


def _sheet(rows: bytes) -> None:
    _measurements(packing.workbook(rows))


def _matrix(content: bytes, unit: str | None = None) -> None:
    _FILE.write_bytes(content)
    rows = read_matrix(_FILE, unit).ms
    require(all(len(row) == len(rows) for row in rows), "a matrix is not square")
    require(all(is_duration(ms or 0) for row in rows for ms in row), "a delay is no duration")


def _scrapes(content: bytes) -> None:
    for scrape in parse_scrapes(content.decode(errors="replace"), "page"):
        require(math.isfinite(scrape.time_s or 0), "a scrape's time is not finite")
        for histogram in filter(None, [scrape.syncs, *scrape.round_trips.values()]):
            sound = all(0 <= low < high and size >= 0 for low, high, size in histogram.bins)
            require(sound and is_duration(histogram.sum or 0), "a histogram is impossible")


class _Examples:
    """Readers by number, and inputs that start with the number of theirs."""

    def __init__(self) -> None:
        self._readers: dict[str, Reader] = {}
        self.seeds: list[bytes] = []

    def input(
        self, content: str | bytes, read: Callable[..., None] = _measurements, **flags: Any
    ) -> bytes:
        self._readers.setdefault(key := f"{read.__name__} {flags}", partial(read, **flags))
        data = content.encode() if isinstance(content, str) else content
        return bytes([list(self._readers).index(key)]) + data

    def add(
        self, content: str | bytes, read: Callable[..., None] = _measurements, **flags: Any
    ) -> None:
        self.seeds.append(self.input(content, read, **flags))

    def parse(self, data: bytes) -> None:
        list(self._readers.values())[data[0] % len(self._readers)](data[1:])


_INCIDENTS = (
    "Start;End;Kind;Replica\n2024-01-31 14:05;2024-01-31 14:09;hw;a\n31/01/2024 15:00;;jvm;b\n",
    "date,start time,end time,type\n2024-01-31,23:50,00:10,process\n2024-02-01,1:00,2:00,bundle\n",
    "start,duration (min),kind,node\n1706709900,5,process,a\n1706719900,1:15:00,hardware,b\n",
    "start_h,end_h,kind\n1,2.5,process\n7,open,bundle\n",
)
_TRACE = (
    "format,name,time,event,kind,episode,elapsed_ms\n1,a,0,detected,bundle,1,0\n"
    "1,a,0,action,bundle,1,2\n1,a,0,active,bundle,1,9\n1,a,0,repaired,bundle,1,12.5\n"
)
_MATRICES = (
    "0,1.5,2\n3,0,4\n5,6,0\n",
    "Delays in ms\n\n,a,b,c\na,0,1.5,2\nb,3,0,4\nc,5,6,0\n",
    "c,b,a,ms\n2,1.5,0,a\n4,0,3,b\n0,6,5,c\n",
    ",1,2\n1,0,1.5\n2,3,0\n",
    "| rtt (ms) | b | a |\n| --- | :---: | :---: |\n| **a** | 20 | 1 |\n| `b` | 2 | 21 |\n",
    "a -> b: 20 ms\nb -> a: 21 ms\n",
    "src;dst;min_ms;avg_ms\na;b;0;20\nb;a;0;21\n",
    "[[0, 1.5],\n [3, 0]]",
    '{"unit": "ms", "data": {"a": {"b": {"p50": 2, "max": 9}}, "b": {"a": {"p50": 3}}}}',
    '[{"region":"a","all":[{"to":"b","avg":5}]},{"region":"b","all":[{"to":"a","avg":6}]}]',
)

_tables, _logs = _Examples(), _Examples()
for _name, (_content, _flags, _) in kinds.KINDS.items():
    _printed = _name in kinds.LOGS or _name.startswith("ping")
    _drawn = isinstance(_content, str) and any(
        mark in _content for mark in ("_bucket", " |", "Percentile", "resultType", "Distribution")
    )
    (_logs if _printed or _drawn else _tables).add(_content, **_flags)
for _content in _INCIDENTS:
    _tables.add(_content, rates=True)
    _tables.add(_content, kind=("process",), dates="serial")
for _content in _MATRICES:
    _tables.add(_content, _matrix)
    _tables.add(_content, _matrix, unit="s")
for _content in (_TRACE, "ms,censored\n5,1\n>7,0\n<1,no\n", "ms\n5\n7\n".encode("utf-16")):
    _tables.add(_content)
for _content in (*packing.packings(b"rtt_ms\n12.5\n7\n"), packing.workbook(packing.ROWS)):
    _tables.add(_content)
_tables.add(packing.ROWS, _sheet)
_PAGE = Member().sync(1, 3).record_trip("b2", 2).page(5, without=("#", "_created", 'le="0.0'))
for _content in (_PAGE, f"Date: Wed, 31 Jan 2024 14:05:00 GMT\n{_PAGE[:600]}", _PAGE[-600:]):
    _logs.add(_content, _scrapes)
_logs.add(kinds.rows("", "Jan 31 10:0{i}:00 a b[7]: Unreasonably long 1{i}00ms poll interval"))
_logs.add("PING a (b)\n64 bytes from a: icmp_seq=1 time=1 ms\n2 packets transmitted, 1 received\n")


def _extreme_tables() -> Iterator[bytes]:
    yield from map(_tables.input, packing.bombs())
    yield _tables.input(packing.workbook(packing.ROWS + b"<a>" * 100_000 + b"</a>" * 100_000))
    many = range(9000)
    wide = ",".join(f"start {n}" for n in many) + "\n"
    for text in (
        *nested("[", "]"),
        *nested('{"a":', "}"),
        *nested('{"a":[', "]}"),
        *(f'{{"a":{{"b":{deep}}},"b":{{"a":1,"a":{deep}}}}}' for deep in nested("[", "]")),
        json.dumps({"ms": [1] * 30_000} | {f"k{n}": [] for n in many}),
        "".join(f'{{"k{n}":1}}\n' for n in range(20_000)),
        wide + "10:00," * 8999 + "10:00\n",
        wide + "1\n" * 50_000,
        "ms" + wide[5:] + "1\n" * 50_000,
        "".join(f"{cell}," * 2000 + f"{cell}\n" for cell in ("count", "5", "9", "2")),
        "".join(f"{cell}," * 8000 + f"{cell}\n" for cell in ("a_min", "5")),
        "ms\n1\n" + "\u0301" * 60_000 + "\u0316" * 60_000,
        "a,b,1\n" * 50_000 + "a," * 50_000 + "1\n",
        ("a," * 20_000 + "1\n") * 2,
        ("," * 50_000 + "1\n") * 2,
    ):
        yield _tables.input(text)
        yield _tables.input(text, _matrix)


def _extreme_logs() -> Iterator[bytes]:
    for deep in (*nested("[", "]"), *nested('{"log":', "}")):
        yield _logs.input(f'{{"level":"warn","msg":{deep},"took":"1s"}}\n')
        series = f'{{"metric":{{"a":{deep}}},"value":[1,"2"]}}'
        yield _logs.input(f'{{"resultType":"vector","result":[{series}]}}')
    yield _logs.input("Latency Distribution\n50% 1ms\n" * 30_000)
    yield _logs.input("".join(f'a_seconds_bucket{{le="{n}"}} {n}\n' for n in range(20_000)))
    for start, piece in (
        ("a", "\n"),
        ("a", "_bucket{"),
        ("a", ":"),
        ("10:00:00 ", "a="),
        ("", "GC(1) Pause "),
        ("", "slow fdatasync "),
        ("Unreasonably ", "timeval("),
        ("Value Percentile TotalCount\n1 0.5 1", ","),
        ("a icmp_seq=1 time=1 ms ", "from "),
        ("a icmp_seq=1 time=1 ms\n", "1"),
    ):
        yield _logs.input(start + piece * (400_000 // len(piece)) + " ! !")
    months = ("Dec 31", "Jan 1") * 9000
    yield _logs.input("".join(f"{day} 10:00:00 a: sync duration of 2s\n" for day in months))


_TABLE_WORDS = (
    *("count", "cumulative", "le", "from", "to", "low", "high", "bucket", "percentile", "share"),
    *("start", "end", "kind", "unit", "censored", "total", "name", "value", "latency", "sep=;"),
    *('"', ";", "|", "```", "---", "#", "<", ">", "-", "(ms)", "p99", "%", "10:00", "\x1e", "\x1f"),
)
_LOG_WORDS = (
    *(
        "_bucket",
        "_sum",
        "_count",
        'le="',
        "__name__",
        '"values"',
        "# TYPE ",
        "GC(1) Pause ",
        "[GC",
    ),
    *(
        " secs]",
        "icmp_seq=",
        "TTL=",
        "DUP!",
        "::",
        " -> ",
        " |",
        "%",
        "Total count = ",
        "#[Mean = ",
    ),
    *(
        "Feb 29 ",
        "Date: ",
        " GMT",
        '"ts":',
        '"msg"',
        "Safepoint ",
        "timeval(",
        "\\",
        '"',
        "= ",
        "a",
    ),
)
TABLES = Target(
    _tables.parse,
    (InputError,),
    _tables.seeds,
    (*NUMBER_WORDS, *JSON_WORDS, *_TABLE_WORDS),
    _extreme_tables,
)
LOGS = Target(
    _logs.parse,
    (InputError,),
    _logs.seeds,
    (*NUMBER_WORDS, *JSON_WORDS, *_LOG_WORDS),
    _extreme_logs,
)
