"""Files as releases stored them. Never regenerate these: every later release must open them."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from raftlab import run_experiment
from raftlab_records.formats.parameters import read_parameters
from raftlab_records.formats.rows import TABLES, Read, Repair, Write
from raftlab_records.formats.run import Run
from raftlab_records.formats.trace import repair_times
from tests.support import raftlab

FORMAT_1 = Path(__file__).parent / "format-1"


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(FORMAT_1, tmp_path / "run"))


def test_a_run_opens_whole(stored):
    run = Run.open(stored)
    assert run.manifest.model_dump(exclude_unset=True) == json.loads(
        (stored / "manifest.json").read_text()
    )
    assert list(run.rows(Read)) == []  # that table came later
    for row_type, file in TABLES.items():
        if row_type is Read:
            continue
        header, *lines = (stored / file).read_text().splitlines()
        rows = list(run.rows(row_type))
        assert len(rows) == len(lines) > 0
        assert all(hasattr(rows[0], column) for column in header.split(","))


def test_its_repairs_get_the_columns_that_came_later(stored):
    repairs = list(Run.open(stored).rows(Repair))
    assert [repair.elections for repair in repairs] == [1, 0, 0]
    slowest = max(write.latency_ms for write in Run.open(stored).rows(Write))
    assert repairs[0].worst_write_ms == slowest > 200
    assert (stored / "repairs.csv").read_bytes() == (FORMAT_1 / "repairs.csv").read_bytes()


@pytest.mark.slow
def test_an_unfinished_run_is_resumed_into_the_same_tables(stored):
    before = list(Run.open(stored).rows(Repair))
    run = Run.open(stored)
    run.cases[0].status = "running"
    run.save_manifest()
    resumed = run_experiment(run.manifest.experiment, stored, resume=True)
    assert list(resumed.rows(Repair))[:3] == before
    with (stored / "repairs.csv").open() as file:
        assert [bool(row["worst_write_ms"]) for row in csv.DictReader(file)] == [True] * 6


def test_its_parameters_and_its_traces_open(stored):
    paper = read_parameters(stored / "parameters.toml")["paper"]
    assert paper["majority_delay"].source == "measured"
    assert paper["majority_delay"].duration() == pytest.approx(5, rel=0.1)
    repairs = [
        repair for trace in stored.glob("logs/*/*trace.csv") for repair in repair_times(trace)
    ]
    assert {repair.kind for repair in repairs} == {"bundle", "process"}


@pytest.mark.slow
def test_the_commands_take_it(stored):
    solved = raftlab(
        "model", "availability", "--replicas", 3, "--params", stored / "parameters.toml", "--json"
    )
    assert 0 < json.loads(solved.stdout)["unavailability"] < 1e-3
    raftlab("compare", stored, "--params", stored / "parameters.toml")
    raftlab("report", stored)
    assert "valid" in (stored / "report.html").read_text()


def test_a_newer_run_is_refused(stored):
    manifest = stored / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    assert "format 2 is newer" in raftlab("fit", stored, expect=2).stderr
