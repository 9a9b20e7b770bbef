from contextlib import closing

import pytest

from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.rows import Repair, Write
from raftlab_records.formats.run import Run
from raftlab_testbed.experiment.requirements import unmet
from raftlab_testbed.experiment.settings import Requirements
from raftlab_testbed.runner.campaign import load_campaign


def problems(tmp_path, rows, **required):
    case = load_campaign({}).points[0].new_case("c")
    case.status = "complete"
    run = Run(tmp_path, Manifest(name="n", started="", seed=1, experiment={}, cases=[case]))
    for row in rows:
        with closing(run.writer(type(row))) as table:
            table.append(row)
    return " ".join(unmet(run, Requirements(**required)))


def write(latency_ms, outcome="ok"):
    return Write("c", "steady", None, 0, 0, "r1", 0, 0, latency_ms, outcome, 1)


def repair(outage_ms, censored="", worst_write_ms=1):
    fault = ("c", "s", 1, "process", "r1", "leader", 0, "watchdog")
    return Repair(*fault, 1, 1, 1, 1, outage_ms, bool(censored), censored, worst_write_ms, 0)


def test_p99_allows_one_write_in_a_hundred(tmp_path):
    assert not problems(tmp_path, [write(5)] * 99 + [write(50)], p99="10ms")
    assert "2 of 101" in problems(tmp_path, [write(1, "unknown")], p99="10ms")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([repair(200), repair(1500)], "one took 1.5s"),
        ([repair(900), repair(200, "rejoin+outage")], "had not ended after 200ms"),
        ([repair(30, worst_write_ms=1200), repair(900)], "one took 1.2s"),
        ([], "no fault was recorded"),
    ],
)
def test_an_outage_that_is_long_open_or_unmeasured_fails(tmp_path, rows, message):
    assert message in problems(tmp_path, rows, outage="1s")


def test_a_censored_rejoin_is_no_outage(tmp_path):
    assert not problems(tmp_path, [repair(200, "rejoin")], outage="1s")


def test_an_unknown_verdict_does_not_prove_that_no_write_was_lost(tmp_path):
    assert "the verdict is unknown" in problems(tmp_path, [], no_lost_write=True)
