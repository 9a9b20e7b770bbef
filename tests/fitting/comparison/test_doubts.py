"""The sizes of flags, from the sentences that the testbed really writes."""

from types import SimpleNamespace

import pytest
from pytest import approx

from benchmarks.analysis.generated_run import SCENARIO, generate_run
from raftlab_fitting.comparison.doubts import Leeway, doubt_of
from raftlab_fitting.runs.case_data import load_cases
from raftlab_testbed.cluster import cpu_check, disk_check
from raftlab_testbed.cluster.load_check import Pace
from raftlab_testbed.disk.holder import SyncCounts
from raftlab_testbed.experiment.settings import WorkloadSettings
from raftlab_testbed.faults.settling import Settler


@pytest.fixture
def size(tmp_path):
    (case,) = load_cases(generate_run(tmp_path / "run", writes=5, trials=1))

    def size(flags, steady=False, **setup):
        case.record.flags = flags
        case.record.setup = case.record.setup.model_copy(update=setup)
        return doubt_of(case, None if steady else case.record.scenarios[0], 50).leeway

    return size


def cpu_flags(**seen):
    counts = {"late": 0, "wakeups": 100, "worst_ms": 5, "worked_s": 8, "stolen_s": 0} | seen
    point = SimpleNamespace(timers=SimpleNamespace(election_min_ms=150))
    hosts = {"r1": SimpleNamespace(call=lambda _: counts)}
    return cpu_check.cpu_flags(SimpleNamespace(hosts=hosts, point=point), SCENARIO)


def test_a_starved_cpu(size):
    assert size(cpu_flags(stolen_s=2)) == Leeway(factor=1.25, rare=((0.1, 75),))
    assert size(cpu_flags(worst_ms=1200)) == Leeway(rare=((0.1, 1500),), elections=0.1)
    late = size(cpu_flags(late=50))
    assert (late.factor, late.shift_ms) == (2, approx(16 * 4.328, rel=1e-3))
    assert (late.rare, late.elections) == (((0.1, 375),), 0.5)
    assert size(cpu_flags(late=50), election_min_ms=1000, election_max_ms=2000).elections == 0
    assert size(cpu_flags(late=100)).factor == approx(10)


def test_a_slow_disk_that_was_off(size):
    late = disk_check.flags_of({"r1": SyncCounts(syncs=4000, late=2000)})
    assert size(late).factor == 2
    assert size(disk_check.flags_of({"r1": SyncCounts()}), disk_sync_ms=5) == Leeway(shift_ms=40)


def test_a_rate_that_was_not_held(size):
    def flags(late_ms, took_ms, cpu_share=0.1):
        pace, free_ms = Pace(), 0
        for due_ms in range(0, 1000, 10):
            sent_ms = max(due_ms + late_ms, free_ms)
            pace.add(0, due_ms, sent_ms, free_ms := sent_ms + took_ms)
        workload = WorkloadSettings(pacing="constant", rate=100)
        return pace.flags(workload, cpu_share, "the steady writes", steady=True)

    assert size(flags(4, 2), steady=True, rate_per_s=100) == Leeway(shift_ms=4, queued=True)
    assert size(flags(4, 2, cpu_share=0.9), steady=True) == Leeway(shift_ms=10, queued=True)
    assert size(flags(0, 20), steady=True) == Leeway(queued=True)
    settler = Settler(SimpleNamespace(recorder=None), SCENARIO)
    settler._overloaded = True
    assert size(settler.flags) == Leeway(shift_ms=10, queued=True)


def test_a_long_but_very_rare_mishap_does_not_lend_its_length_to_a_common_one():
    both = Leeway(rare=((0.1, 75),)) + Leeway(rare=((0.001, 1000),))
    assert sorted(both.rare_steps()) == [(0, 1000), (0.001, 75), (approx(0.101), 0)]
