import dataclasses
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from raftlab_records import InputError
from raftlab_records.formats.rows import Link
from raftlab_records.formats.tables import TableWriter, read_rows

LINK = Link("a", "before", "r1", "r2", None, 10.25)


def append(path, *rows):
    writer = TableWriter(path, Link)
    for row in rows:
        writer.append(row)
    writer.close()


def test_a_torn_last_line_is_no_row_and_does_not_spoil_the_next(tmp_path):
    path = tmp_path / "links.csv"
    append(path, LINK)
    with path.open("a") as file:
        file.write("a,before,r1,r2,5,1")
    assert list(read_rows(path, Link)) == [LINK]
    append(path, LINK)
    assert list(read_rows(path, Link)) == [LINK, LINK]


@given(st.text(st.characters(exclude_categories=("Cc", "Cs", "Zl", "Zp"))))
def test_text_reads_back_and_is_never_a_formula(tmp_path_factory, name):
    path = tmp_path_factory.mktemp("table") / "links.csv"
    row = dataclasses.replace(LINK, case=name)
    append(path, row)
    assert list(read_rows(path, Link)) == [row]
    assert path.read_text().split("\n")[1].lstrip('"')[0] not in "=+-@"


@pytest.mark.parametrize("cell", ["ten", "nan"])
def test_a_damaged_row_is_named_by_its_line(tmp_path, cell):
    path = tmp_path / "links.csv"
    append(path, LINK)
    path.write_text(path.read_text().replace("10.25", cell))
    with pytest.raises(InputError, match="line 2"):
        list(read_rows(path, Link))


def test_a_batch_that_fills_the_disk_keeps_the_rows_that_fitted(tmp_path):
    path = tmp_path / "links.csv"
    append(path)
    room = path.stat().st_size + len("a,before,r1,r2,,10.25\n") * 5 // 2
    script = f"""
import pathlib, resource
from raftlab_records.formats.rows import Link
from raftlab_records.formats.tables import TableWriter
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
TableWriter(pathlib.Path({str(path)!r}), Link).extend([{LINK!r}] * 4)
"""
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert "StorageError" in done.stderr
    assert list(read_rows(path, Link)) == [LINK, LINK]
    assert path.read_text().endswith("\n")
