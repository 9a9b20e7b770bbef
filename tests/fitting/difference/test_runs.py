import shutil
from dataclasses import astuple, replace

import pytest

from benchmarks.analysis.generated_run import SCENARIO, generate_run
from raftlab import InputError, diff
from raftlab_records.formats.rows import Link, Repair, Write
from raftlab_records.formats.tables import columns, csv_text
from tests.support import ROOT

GRID = [f"3 replicas heartbeat={ms}ms #{n}" for ms in (30, 300) for n in (1, 2)]


@pytest.fixture
def make(tmp_path):
    def make(name, *cases, trials=30):
        sized = [(case, 3) for case in cases or ["3 replicas"]]
        return generate_run(tmp_path / name, writes=200, trials=trials, cases=sized)

    return make


def edit(run, table, change):
    rows = [astuple(change(row)) for row in run.rows(table)]
    run.table_path(table).write_text(csv_text([columns(table), *rows]))
    return run


def longer(run, factor, case=""):
    return edit(
        run, Repair, lambda r: replace(r, outage_ms=r.outage_ms * (factor if case in r.case else 1))
    )


def change(found, scenario, measure):
    return next(c for c in found.changes if (c.scenario, c.measure) == (scenario, measure))


def test_two_cases_of_one_run_pool_their_repetitions(make):
    run = longer(make("grid", *GRID), 2, "=300ms")
    found = diff(run.path)
    (pair,) = found.pairs
    assert (pair.a, pair.b) == ("3 replicas heartbeat=30ms", "3 replicas heartbeat=300ms")
    median = change(found, SCENARIO, "p50")
    assert (median.b.samples, median.b.repetitions, found.verdict) == (60, 2, "worse")
    assert median.interval[0] < 2 < median.interval[1]
    assert diff(run, cases=["300ms", "heartbeat=30ms"]).verdict == "better"
    alike = diff(run, run.path, cases=["30ms #1", GRID[1]])
    assert (alike.verdict, alike.changes[0].a.repetitions) == ("cannot tell", 1)


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        (["30ms"], "give --case twice"),
        (["30ms", "30ms #1"], "name the same case"),
        (["30ms", "3"], "fits several cases"),
        (["30ms", "0ms"], "is not one of its cases: '3 replicas heartbeat=30ms', "),
    ],
)
def test_names_that_choose_no_pair(make, cases, words):
    with pytest.raises(InputError, match=words):
        diff(make("grid", *GRID, trials=0), cases=cases)


def test_cases_of_two_runs_are_paired_by_name(make):
    a, b = make("a", "x", "y", "z", trials=0), make("b", "y", "x", trials=0)
    found = diff(a, b)
    assert [(pair.a, pair.b) for pair in found.pairs] == [("x", "x"), ("y", "y")]
    assert found.notes == ["Only A has the case z."]
    alone = change(diff(a, b, cases=["x"]), "steady", "p50")
    assert found.changes[0].interval[1] > alone.interval[1]  # it is one of more comparisons
    with pytest.raises(InputError, match="no case of the same name"):
        diff(a, make("c", "w", trials=0))
    with pytest.raises(InputError, match="give a second run"):
        diff(a)


def test_a_case_that_was_run_again_stays_with_its_repetitions(make):
    run = make("resumed", GRID[0], f"{GRID[1]} (attempt 2)", *GRID[2:], trials=0)
    first = run.cases[1].model_copy(update={"name": GRID[1], "status": "superseded"})
    run.manifest.cases.insert(1, first)
    assert diff(run).changes[0].a.repetitions == 2


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [("verdict", "invalid", "is invalid"), ("status", "incomplete", "did not finish")],
)
def test_a_broken_case_is_never_better(make, key, value, words):
    a, b = longer(make("a"), 2), make("b")
    setattr(b.cases[0], key, value)
    with pytest.raises(InputError, match=words):
        diff(a, b)


def test_another_backend_gets_no_verdict_unless_it_is_a_case_of_the_run(make):
    a, b, both = make("a"), longer(make("b"), 2), longer(make("both", "x", "y"), 2, "y")
    b.cases[0].setup.backend = both.cases[1].setup.backend = "docker"
    found = diff(a, b)
    assert found.pairs[0].not_comparable == "they ran on different backends"
    assert (found.verdict, found.worse_beyond_margin) == ("cannot tell", False)
    assert diff(both).verdict == "worse"


def test_other_remote_hosts_are_another_machine(make):
    a, b = make("a", trials=0), make("b", trials=0)
    for run, hosts in ((a, ["x", "y", "z"]), (b, ["u", "v", "w"])):
        run.cases[0].setup.backend = "ssh"
        run.manifest.experiment["ssh"] = {"hosts": hosts}
    assert diff(a, b).pairs[0].not_comparable == "they ran on different machines"


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        (f"The host was starved of CPU during {SCENARIO}: the hypervisor withheld 60% of it.", 0),
        (f"The host was starved of CPU during {SCENARIO}: the hypervisor withheld 6% of it.", 1),
        ("The host was starved of CPU during the steady writes: the hypervisor withheld 60%.", 1),
        ("Something that gives no measure of itself.", 0),
    ],
)
def test_flags(make, flag, expected):
    a, b = make("a"), longer(make("b"), 2)
    b.cases[0].flags.append(flag)
    found = diff(a, b)
    assert found.worse_beyond_margin == expected
    assert found.notes[0].endswith(flag)


def test_writes_that_fail_at_once_are_not_quick(make):
    b = edit(make("b", trials=0), Write, lambda w: replace(w, latency_ms=0.1, outcome="failed"))
    median = change(diff(make("a", trials=0), b), "steady", "p50")
    assert (median.verdict, median.ratio, median.b.at_least) == ("worse", None, True)


def test_with_unequal_links_another_leader_is_no_change(make):
    a, b = make("a", trials=0), make("b", trials=0)
    edit(b, Write, lambda write: replace(write, latency_ms=write.latency_ms + 30))
    assert change(diff(a, b), "steady", "p50").verdict == "worse"
    for run in (a, b):
        edit(
            run,
            Link,
            lambda k: replace(k, rtt_ms=40) if "r" in k.source and k.target == "r3" else k,
        )
    assert change(diff(a, b), "steady", "p50").verdict == "cannot tell"


@pytest.mark.parametrize(("delay_ms", "expected"), [(5, "worse"), (0, "cannot tell")])
def test_only_the_part_of_a_write_that_no_delay_explains_may_drift(make, delay_ms, expected):
    a, b = make("a", trials=0), make("b", trials=0)
    edit(b, Write, lambda write: replace(write, latency_ms=write.latency_ms + 2 * 3))
    for run, ms in ((a, delay_ms), (b, delay_ms and delay_ms + 3)):
        run.cases[0].setup.delay_ms = [[0, ms, ms], [ms, 0, ms], [ms, ms, 0]]
    assert change(diff(a, b), "steady", "p50").verdict == expected


def test_a_longer_timeout_does_not_hide_downtime(make):
    a = make("a")
    b = type(a).open(shutil.copytree(a.path, a.path.with_name("b")))
    for run in (a, b):
        scenario = run.cases[0].scenarios[0]
        scenario.schedule, scenario.start_ms, scenario.end_ms = "poisson", 3000, 23_000
    b.cases[0].setup.election_min_ms = 2000
    found = diff(a, b)
    assert change(found, SCENARIO, "downtime").ratio == 1
    assert change(found, SCENARIO, "elections").a.value == pytest.approx(3 * 30)


def test_settings_that_differ_are_listed_without_secrets(make):
    a, b = make("a"), make("b")
    b.cases[0].setup.delay_ms = [[0, 7, 7], [7, 0, 7], [7, 7, 0]]
    b.cases[0].scenarios[0].down_for_ms = 2000
    b.manifest.experiment["driver"] = {"pre_vote": True, "password": "hunter2"}
    assert {s.name: (s.a, s.b) for s in diff(a, b).pairs[0].settings} == {
        "delay": ("5ms", "7ms"),
        f"{SCENARIO}.down_for": ("1s", "2s"),
        "driver.pre_vote": ("not set", "true"),
        "driver.password": ("not set", "(hidden)"),
    }


def test_a_run_of_the_first_format_equals_its_copy(tmp_path):
    stored = ROOT / "tests/records/format-1"
    found = diff(stored, shutil.copytree(stored, tmp_path / "copy"))
    assert {each.ratio for each in found.changes} - {None} == {1}
    assert found.verdict == "cannot tell"
