"""Each limit at its real size. `make bench ONLY=limits` times the refusals."""

import gzip

import pytest

from benchmarks.analysis.bench_limits import PAST, fit_under_the_cap, is_refused_for_a_limit
from benchmarks.fuzzing.packing import workbook
from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_fitting.inputs.unpack import MAX_LINES, MAX_PACKED_BYTES, MAX_VALUES, unpack
from raftlab_records.errors import InputError

TOO_MANY = {
    "1,100,000 lines": lambda: b"ms\n1\n" + b"\n" * MAX_LINES,
    "2,000,000 values in long lines": lambda: (b"1 " * 1001 + b"\n") * 2000,
    "2,000,000 JSON values": lambda: b"[" + (b"1," * 100 + b"\n") * 20_001 + b"1]",
    "2,000,000 durations": lambda: (b"10:00:00 it took" + b" 1s" * 100 + b"\n") * 20_001,
    "2,000,000 XML elements": lambda: workbook(b"<row>" + b"<c/>" * MAX_VALUES + b"</row>"),
    "500,000 lines of metrics": lambda: b'a_seconds_bucket{le="1"} 1\n' * 500_001,
    "500,000 rows": lambda: b"start_s,end_s,kind\n" + b"1,2,process\n" * 500_000,
    "16 MiB": lambda: gzip.compress(b"1" * MAX_PACKED_BYTES, compresslevel=0),
}


@pytest.mark.parametrize("limit", TOO_MANY)
def test_a_file_past_a_limit_is_refused(tmp_path, limit):
    (tmp_path / "data").write_bytes(TOO_MANY[limit]())
    with pytest.raises(InputError, match=f"than the limit of {limit}"):
        read_measurements(tmp_path / "data", Hints())


def test_a_file_at_the_limit_is_not(tmp_path):
    (tmp_path / "data").write_text(text := "1,2,3,4\n" * MAX_LINES)
    assert unpack(tmp_path / "data") == text


def test_a_matrix_has_a_size_of_its_own(tmp_path):
    (tmp_path / "data").write_text(("1," * 99 + "1\n") * 22_000)
    with pytest.raises(InputError, match="limit of 4 MiB"):
        read_matrix(tmp_path / "data")


@pytest.mark.slow
def test_a_small_gzip_of_one_huge_line_is_refused_in_little_memory():
    finished = fit_under_the_cap(PAST["one line of 511 MiB in a gzip"]())
    assert is_refused_for_a_limit(finished), finished.output
