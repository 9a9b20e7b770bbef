"""Files that once crashed the reader, stalled it, or gave an impossible result.

The long ones take minutes or hours where the work is quadratic. `make bench ONLY=fuzz` times them.
"""

import io
import json
import tarfile
import zipfile

import pytest

from benchmarks.fuzzing.packing import ROWS, workbook
from raftlab_fitting.inputs import sheets, table, unpack
from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_fitting.inputs.numbers import NumberReader, clean
from raftlab_records.durations import parse_duration
from raftlab_records.errors import InputError

HUGE = "9" * 310
PING = "64 bytes from a: icmp_seq=1 ttl=9 time=1.5 ms\n"


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return file


def tar_header(size):
    member = tarfile.TarInfo("a.csv")
    member.size = size
    return member.tobuf(tarfile.GNU_FORMAT)


def answer(metric, value="2"):
    return json.dumps({"resultType": "vector", "result": [{"metric": metric, "value": [1, value]}]})


REFUSED = {
    "years beyond floats": ("years\n1e308\n2\n", "too large"),
    "nanoseconds below floats": ("rtt_ns\n1e-320\n2\n", "too small"),
    "a sum beyond floats": ("rtt_s\n" + "1e308\n" * 5, "too large"),
    "a mean beyond floats": ("rtt_ms,count\n1e308,1\n1.1e308,1\n1.2e308,1\n", "too large"),
    "an endless incident": ("start,duration (h),kind\n2024-01-31,1e308,process\n", "too large"),
    "a bin that runs backwards": ("usecs : count\n5 -> 2 : 1 |\n8 -> 9 : 1 |\n", "from 5 to 3"),
    "a ping of many digits": (PING.replace("1.5", HUGE), "too large"),
    "no records": ('{"a": [[]]}', "no values"),
    "columns of very unequal length": (
        json.dumps({"ms": [1] * 10_000} | {f"k{n}": [] for n in range(4000)}),
        "limit of 10,000,000 JSON values",
    ),
    "a first line of tabs": ("\t" * 5000 + "a\n", "no rows of data"),
    "percentiles without a row": ("1.2.3 0.5 1 2.00\n1.2.3 0.75 2 4.00\n", "no row can be read"),
    "a label that is a list": (answer({"__name__": "a_bucket", "le": []}), "no histogram"),
    "a name that is a number": (answer({"__name__": 7}), "no unit"),
    "a point beyond floats": (answer({}, int(HUGE)), "not a whole answer"),
    "a bucket beyond floats": (f'a_seconds_bucket{{le="1"}} {HUGE}\n', "no histogram"),
    "a tar of impossible size": (tar_header(2**80) + bytes(1024), "cannot unpack"),
    "a tar that loops": (tar_header(0) + tar_header(-512) + bytes(1024), "cannot unpack"),
    "a long run of pauses": ("[gc] GC(1) Pause " * 60_000, "shows no pause"),
    "a long run of commas": (
        f"Value Percentile TotalCount\n1 0.5 1\n1 1 1{',' * 10**6} a a",
        "unit",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused(file, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read_measurements(file(content), Hints(), for_rates="incident" in name)


def test_a_chosen_histogram_that_is_empty(file):
    scrape = 'a_seconds_bucket{le="+Inf"} 0\nb_seconds_bucket{le="+Inf"} 1\n'
    with pytest.raises(InputError, match="counts no duration"):
        read_measurements(file(scrape), Hints(series=("a_seconds",)))


def test_a_long_run_of_digits_below_a_ping(file):
    assert read_measurements(file(PING + "1" * 10**6), Hints()).round_trips.values == [1.5]


def test_more_pings_received_than_sent(file):
    pings = read_measurements(file(PING + "1 packets transmitted, 3 received\n"), Hints())
    assert pings.lost == 0


def test_an_uptime_beyond_floats_is_no_time(file):
    log = "".join(f"[{at}.0s][gc] GC(1) Pause Young 5.0ms\n" for at in (1, 3, HUGE))
    assert read_measurements(file(log), Hints()).span_ms == 2000


def test_a_syslog_with_too_many_new_years_has_no_span(file, monkeypatch):
    monkeypatch.setattr("raftlab_fitting.inputs.outputs.log_span._MOST_NEW_YEARS", 2)
    log = "".join(f"{day} 10:00:00 a: sync duration of 2s\n" for day in ("Dec 31", "Jan 1") * 4)
    assert read_measurements(file(log), Hints()).span_ms is None


def test_a_syslog_from_december_to_a_leap_day_keeps_that_day(file):
    log = "".join(f"{day} 10:00:00 a: sync duration of 2s\n" for day in ("Dec 31", "Feb 29"))
    assert read_measurements(file(log), Hints()).span_ms == parse_duration("60d")


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
@pytest.mark.parametrize("name", ["a.csv", "xl/workbook.xml"])
def test_a_zip_is_held_to_the_limit_by_its_real_size(file, monkeypatch, method, name):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, "1\n" * 40_000)
        archive.getinfo(name).file_size = 10
    path = file(packed.getvalue())
    assert unpack.unpack(path) in ("1\n" * 40_000, packed.getvalue())
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 50_000)
    with pytest.raises(InputError, match="unpacked, larger than the limit"):
        unpack.unpack(path)


@pytest.mark.parametrize("far", [b'<row r="2000000000"/>', b'<row><c r="XFD4"/></row>'])
def test_a_cell_far_from_the_table(file, monkeypatch, far):
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_CELLS", 1000)
    assert read_measurements(file(workbook(ROWS)), Hints()).values == [12.5, 7]
    with pytest.raises(InputError, match=r"^\S+ more than the limit of 1,000 cells"):
        read_measurements(file(workbook(ROWS + far)), Hints())


def test_rows_far_shorter_than_the_header(file, monkeypatch):
    monkeypatch.setattr(table, "MAX_ABSENT_CELLS", 10)
    with pytest.raises(InputError, match="far shorter than its 4 columns"):
        read_measurements(file("rtt_ms,a,b,c\n1,x,y,z\n" + "5\n" * 4), Hints(separator=","))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1e308 h\n1 h,0\n", "'1e308 h', not a duration"),
        ("a,b,1\n" * 300 + "a," * 20_000 + "1\n", "line 301: 20,001 cells"),
        ("a,1\n" + "\u200b,\u200b\n" * 2, "square"),
    ],
    ids=["overflow", "one long row", "invisible rows"],
)
def test_matrices_that_are_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(file(content))


def test_a_square_whose_zones_sound_like_the_ends_of_pairs(file):
    square = "ms,a,b,source,to-1\n" + "".join(
        f"{z},0,0,0,0\n" for z in ("a", "b", "source", "to-1")
    )
    assert read_matrix(file(square)).names == ("a", "b", "source", "to-1")


def test_long_cells():
    with pytest.raises(InputError, match="not a duration"):
        parse_duration("1" * 10**6 + "!")
    assert len(clean("\u0301" * 10**6 + "\u0316" * 10**6)) == 2 * 10**6


def test_a_guess_is_finite():
    assert NumberReader(None, set()).guess("1,234e308") is None
