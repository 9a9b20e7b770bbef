from contextlib import closing
from dataclasses import replace

import pytest

from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.rows import Fault, Repair, Write
from raftlab_records.formats.run import Run
from raftlab_testbed.experiment.requirements import unmet
from raftlab_testbed.experiment.settings import Requirements
from raftlab_testbed.runner.campaign import load_campaign
from tests.records import histories


def problems(tmp_path, rows, status="complete", verdict="unknown", **required):
    case = load_campaign({}).points[0].new_case("c")
    case.status, case.verdict = status, verdict
    run = Run(tmp_path, Manifest(name="n", started="", seed=1, experiment={}, cases=[case]))
    for row in rows:
        with closing(run.writer(type(row))) as table:
            table.append(row)
    return " ".join(unmet(run, Requirements(**required)))


def write(latency_ms, outcome="ok", scenario="steady", sent_ms=0):
    return Write("c", scenario, None, 0, 0, "r1", sent_ms, sent_ms, latency_ms, outcome, 1)


def repair(outage_ms, censored="", worst_write_ms=1):
    fault = ("c", "s", 1, "process", "r1", "leader", 0, "watchdog")
    return Repair(*fault, 1, 1, 1, 1, outage_ms, bool(censored), censored, worst_write_ms, 0)


def test_reads_have_an_outage_and_a_staleness_of_their_own(tmp_path):
    case = load_campaign({"workload": {"reads": 0.5, "read": "local", "keys": 1}}).points[0]
    case = case.new_case("c").model_copy(update={"status": "complete"})
    run = Run(tmp_path, Manifest(name="n", started="", seed=1, experiment={}, cases=[case]))
    run.save_manifest()
    where = {"scenario": "s", "case": "c"}
    rows = [
        Fault("c", "s", 1, "process", "r1", "leader", 0, 0, 0),
        repair(900),
        *(histories.write(n, 1000 + 10 * n, 1005 + 10 * n, **where) for n in range(3)),
        histories.read(0, -5, 1, None, **where),
        histories.read(1, 30, 40, None, **where),
        replace(histories.read(2, 1100, 1101, 0, **where), stale=True),
        histories.read(3, -90, -70, None, case="c"),
    ]
    for row in rows:
        with closing(run.writer(type(row))) as table:
            table.append(row)

    met = {"read_outage": "40ms", "staleness": "85ms", "stale_writes": 2, "read_p99": "20ms"}
    missed = {"read_outage": "39ms", "staleness": "84ms", "stale_writes": 1, "read_p99": "19ms"}
    assert unmet(run, Requirements(**met)) == []
    assert {each.split(": ")[1] for each in unmet(run, Requirements(**missed))} == missed.keys()


@pytest.mark.parametrize("key", ["read_p99", "read_outage", "staleness"])
def test_a_run_without_reads_meets_no_requirement_on_them(tmp_path, key):
    assert problems(tmp_path, [write(5), repair(10)], **{key: "1s"})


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


ALL = {"p99": "10ms", "outage": "1s", "no_lost_write": True}


def test_a_run_exactly_at_its_limits_meets_them(tmp_path):
    assert not problems(tmp_path, [write(10), repair(1000)], verdict="valid", **ALL)


def test_every_requirement_that_is_missed_is_named(tmp_path):
    found = problems(tmp_path, [write(11), repair(1500)], "incomplete", **ALL)
    assert found == (
        "c: p99: 1 of 1 steady writes were not acknowledged within 10ms. "
        "c: outage: one took 1.5s; the limit is 1s. "
        "c: no_lost_write: the verdict is unknown: the case did not reach its check. "
        "c: the case broke off, so it meets no requirement."
    )


def test_p99_needs_steady_writes(tmp_path):
    assert "0 of 0" in problems(tmp_path, [write(1, scenario="warmup")], p99="10ms")


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("status", ["pending", "running", "incomplete"])
def test_a_case_that_did_not_finish_meets_nothing(tmp_path, status, name):
    found = problems(tmp_path, [write(1), repair(1)], status, "valid", **{name: ALL[name]})
    assert found.endswith("so it meets no requirement.")


def test_an_unfinished_case_is_no_problem_if_it_was_run_again_or_nothing_is_required(tmp_path):
    assert not problems(tmp_path, [write(50)], "superseded", **ALL)
    assert not problems(tmp_path, [], "incomplete")


def test_a_cluster_that_ends_up_refusing_writes_has_an_open_outage(tmp_path):
    rows = [repair(200), write(1, "ok", "s", 200), write(1, "failed", "s", 300)]
    rows.append(write(90, "ok", "s", 250))  # another client's, sent before the refusal
    assert problems(tmp_path, rows, outage="1s") == (
        "c: outage: the last write was not acknowledged, so the client's wait had not ended."
    )
    assert not problems(tmp_path, [write(1, "ok", "s", 400)], outage="1s")


@pytest.mark.parametrize("scenario", ["warmup", "steady"])
def test_a_write_that_failed_before_any_fault_is_no_outage(tmp_path, scenario):
    assert not problems(tmp_path, [repair(200), write(1, "failed", scenario)], outage="1s")
