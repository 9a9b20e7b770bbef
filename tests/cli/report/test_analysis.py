import errno
import itertools
import json
import os
from contextlib import closing

import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab_fitting import analysis, compare
from raftlab_fitting.analysis import analyse, parameters_behind
from raftlab_fitting.results import Comparison
from raftlab_records.durations import DAY
from raftlab_records.errors import StorageError
from raftlab_records.formats.parameters import read_parameters
from raftlab_records.formats.rows import Write
from tests.support import raftlab

pytestmark = pytest.mark.slow


@pytest.fixture
def comparisons(reported, monkeypatch):
    """Counts the calls of `compare`, and skips solving the models."""
    calls = []
    stored = Comparison.load(reported.path / "comparison.json")
    monkeypatch.setattr(analysis, "compare", lambda run, progress: calls.append(run) or stored)
    return calls


def add_write(run):
    with closing(run.writer(Write)) as table:
        table.append(next(run.rows(Write)))


def test_a_copied_run_is_not_stale(copied, comparisons):
    (copied.path / "writes.csv").touch()
    before = (copied.path / "parameters.toml").stat().st_mtime_ns
    assert [entry.held_out for entry in analyse(copied).cases] == [False, False, True, True]
    assert (comparisons, (copied.path / "parameters.toml").stat().st_mtime_ns) == ([], before)


def test_new_rows_are_fitted_and_held_out_cases_stay_out(copied, comparisons):
    before = read_parameters(copied.path)["paper"]["commit_time"].n
    add_write(copied)
    analyse(copied)
    assert read_parameters(copied.path)["paper"]["commit_time"].n == before + 1
    assert len(comparisons) == 1


@pytest.mark.parametrize("full_at", [1, 2])
def test_a_fit_that_ran_out_of_space_is_not_taken_for_the_users_own(
    copied, comparisons, monkeypatch, full_at
):
    before, syncs = read_parameters(copied.path)["paper"]["commit_time"].n, itertools.count(1)

    def sync(descriptor):
        if next(syncs) >= full_at:
            raise OSError(errno.ENOSPC, "No space left on device")

    add_write(copied)
    with monkeypatch.context() as full, pytest.raises(StorageError, match="No space"):
        full.setattr(os, "fsync", sync)
        analyse(copied)
    add_write(copied)
    analyse(copied)
    assert read_parameters(copied.path)["paper"]["commit_time"].n == before + 2


def test_edited_parameters_are_used_and_kept_while_the_others_follow_the_rows(copied, comparisons):
    file = copied.path / "parameters.toml"
    before = read_parameters(file)["paper"]["commit_time"].n
    file.write_text(file.read_text().replace('"182.625d"', '"9d"'))
    analyse(copied)
    add_write(copied)
    analyse(copied)
    paper = read_parameters(file)["paper"]
    assert (paper["hardware_mttf"].value, paper["commit_time"].n) == (9 * DAY, before + 1)
    assert len(comparisons) == 2


def test_pooled_parameters_are_not_fitted_again_on_one_run(copied, comparisons, tmp_path):
    other = generate_run(tmp_path / "other", writes=50, trials=0)
    pooled = analysis.calibrate([copied, other]).parameters
    add_write(copied)
    analyse(copied)
    assert read_parameters(copied.path) == pooled


def test_a_comparison_with_other_parameters_is_kept(reported, tmp_path):
    run = generate_run(tmp_path / "other", writes=50, trials=0)
    compare(run, reported.path / "parameters.toml").save(run.path / "comparison.json")
    comparison = analyse(run)
    assert [entry.held_out for entry in comparison.cases] == [True]
    assert parameters_behind(run, comparison) == reported.path / "parameters.toml"


def test_runs_are_pooled_and_rates_come_from_a_log(tmp_path):
    runs = [generate_run(tmp_path / name, writes=100, trials=5).path for name in "ab"]
    log = tmp_path / "log.csv"
    log.write_text("start_h,end_h,kind,replica\n10,12,hardware,a\n50,54,hardware,b\n")
    done = raftlab(
        "fit", *runs, "--incidents", log, "--observed", "100h", "--replicas", 3, "--json"
    )
    result = json.loads(done.stdout)
    assert result["path"] == str(runs[0] / "parameters.toml")
    paper = read_parameters(runs[0])["paper"]
    assert paper["commit_time"].n == result["parameters"]["paper"]["commit_time"]["n"] == 200
    assert paper["hardware_mttf"].value == pytest.approx((300 - 6) / 2 * DAY / 24)
    assert (paper["hardware_mttf"].source, paper["bundle_mttf"].source) == ("measured", "assumed")
    assert "commit time" in raftlab("fit", runs[1]).stdout
