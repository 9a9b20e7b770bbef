"""However a run ends, nothing is left running and nothing stored is lost."""

import contextlib
import json
import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from raftlab_records.formats.rows import TABLES, Write
from raftlab_records.formats.run import Run
from tests.support import raftlab, require, wait_until
from tests.testbed.experiments import alive, await_writes, running, write_experiment

pytestmark = pytest.mark.slow

SHORT = {"network": {"delay": "0ms"}, "workload": {"writes": 150}}
ENDLESS = {"network": {"delay": "1ms"}, "workload": {"writes": 1_000_000}}


@pytest.fixture
def private(tmp_path):
    """An environment whose temporary files and claims are the test's alone."""
    (tmp_path / "tmp").mkdir()
    return os.environ | {"TMPDIR": str(tmp_path / "tmp"), "XDG_CACHE_HOME": str(tmp_path / "cache")}


def resume(file, out, expect=0, **options):
    return raftlab(
        "run", file, "--out", out, "--resume", "--measure-only", expect=expect, **options
    )


@pytest.mark.parametrize(
    ("number", "code", "status"),
    [
        (signal.SIGINT, 130, "interrupted"),
        (signal.SIGTERM, 130, "interrupted"),
        (signal.SIGHUP, 130, "interrupted"),
        (9, -9, "running"),
    ],
)
def test_a_signal_leaves_no_process_and_readable_rows(tmp_path, private, number, code, status):
    out = tmp_path / "run"
    with running(write_experiment(tmp_path, **ENDLESS), out, env=private) as runner:
        await_writes(runner, out)
        processes = psutil.Process(runner.pid).children(recursive=True)
        assert len(processes) == 3 * 3 + 2
        os.killpg(runner.pid, number)
        assert runner.wait(60) == code
        assert "Traceback" not in runner.stderr.read()
    wait_until(lambda: not alive(processes), "every process to end")
    assert not list((tmp_path / "tmp").iterdir())
    run = Run.open(out)
    assert run.manifest.status == status
    assert next(run.rows(Write)).outcome == "ok"


def test_clean_removes_a_dead_runs_processes_and_spares_a_living_run(tmp_path, private):
    file = write_experiment(tmp_path, **ENDLESS)
    with (
        running(file, tmp_path / "a", env=private) as dead,
        running(file, tmp_path / "b", env=private) as living,
    ):
        await_writes(dead, tmp_path / "a")
        await_writes(living, tmp_path / "b")
        orphans, spared = (psutil.Process(r.pid).children(recursive=True) for r in (dead, living))
        daemons = psutil.Process(dead.pid).children()
        os.kill(dead.pid, signal.SIGSTOP)
        for process in orphans:  # so that none can end by itself
            process.suspend()
        for process in [*daemons, dead]:
            process.kill()
        dead.wait()
        assert "another raftlab is running" in resume(file, tmp_path / "b", expect=2).stderr

        assert json.loads(raftlab("clean", "--json", env=private).stdout)["removed"]
        assert not alive(orphans)
        assert alive(spared) == spared
        assert len(list((tmp_path / "tmp").iterdir())) == 4


def test_a_run_directory_is_never_overwritten_and_a_changed_experiment_never_resumed(tmp_path):
    file, out = write_experiment(tmp_path, **SHORT), tmp_path / "run"
    raftlab("run", file, "--out", out, "--measure-only")
    stored = {path: path.read_bytes() for path in out.glob("*.*")}
    assert "already exists" in raftlab("run", file, "--out", out, expect=2).stderr
    resume(file, out)
    write_experiment(tmp_path, **SHORT, seed=2)
    assert "has changed since this run began (seed)" in resume(file, out, expect=2).stderr
    assert {path: path.read_bytes() for path in out.glob("*.*")} == stored


def _kill_again_and_again(folder, seed, environment, kills):
    folder.mkdir()
    chance = random.Random(seed)
    file = write_experiment(folder, **SHORT, faults=[{"kind": "bundle"}], repetitions=2)
    out, stored, finished = folder / "run0", {}, set()
    for kill in range(kills):
        with (
            running(file, out, "--resume", env=environment) as runner,
            contextlib.suppress(subprocess.TimeoutExpired),
        ):
            assert runner.wait(chance.uniform(0.3, 6)) == 0, runner.stderr.read()
        if not out.exists():
            continue
        run = Run.open(out)
        for row in TABLES:
            rows = list(run.rows(row))
            assert rows[: len(stored.get(row, []))] == stored.get(row, [])
            stored[row] = rows
        complete = {case.name for case in run.cases if case.status == "complete"}
        assert complete >= finished
        finished = complete
        if run.manifest.status == "complete":
            out, stored, finished = folder / f"run{kill + 1}", {}, set()
    resume(file, out, env=environment)
    return [Run.open(path) for path in folder.glob("run*")]


def test_fifty_kills_lose_no_row_and_repeat_no_finished_case(tmp_path, private):
    def chain(seed):
        return _kill_again_and_again(tmp_path / str(seed), seed, private, kills=25)

    with ThreadPoolExecutor() as pool:
        runs = [run for runs in pool.map(chain, (1, 2)) for run in runs]
    for run in runs:
        assert sorted((case.point, case.verdict) for case in run.cases) == [
            (0, "valid"),
            (1, "valid"),
        ]
        for case in run.cases:
            steady = [w for w in run.rows(Write) if (w.case, w.scenario) == (case.name, "steady")]
            assert len(steady) == 150
    assert any(case.status == "superseded" for run in runs for case in run.manifest.cases)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=96k", "tmpfs", disk]
    require(subprocess.run(mount, capture_output=True).returncode == 0, "needs root, to mount")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_full_disk_stops_the_run_with_its_cause_and_it_resumes(tmp_path, small_disk):
    file = write_experiment(tmp_path, network={"delay": "0ms"}, workload={"writes": 1200})
    out = small_disk / "run"
    assert "No space left on device" in resume(file, out, expect=1).stderr
    before = list(Run.open(out).rows(Write))
    assert before
    subprocess.run(["mount", "-o", "remount,size=8m", small_disk], check=True)
    resume(file, out)
    after = list(Run.open(out).rows(Write))
    assert after[: len(before)] == before
    assert len(after) == len(before) + 1200


def test_replicas_that_cannot_start_on_a_full_disk_are_said_to_lack_space(
    tmp_path, small_disk, etcd
):
    file = write_experiment(tmp_path, cluster={"raft": "etcd", "ready_timeout": "3s"})
    environment = os.environ | {"TMPDIR": str(small_disk)}
    error = resume(file, tmp_path / "run", expect=1, env=environment).stderr
    assert "no space left on the disk of r1 (0 MB free), r2" in error
