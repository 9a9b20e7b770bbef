"""Runs a campaign into a new run directory, or resumes one."""

import contextlib
import datetime
import fcntl
import os
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from raftlab_records.errors import InputError, RaftlabError, StorageError
from raftlab_records.formats.manifest import CaseRecord, Manifest
from raftlab_records.formats.rows import TABLES
from raftlab_records.formats.run import MANIFEST, Run, store_aftermath
from raftlab_records.formats.tables import TableWriter
from raftlab_records.machine import usable_cores
from raftlab_records.progress import Progress
from raftlab_testbed.backends.leftovers import Claim, clean
from raftlab_testbed.backends.registry import backend_named
from raftlab_testbed.drivers.registry import description_in
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.runner.campaign import Campaign
from raftlab_testbed.runner.case import run_case

RUNS_FOLDER = Path("runs")
_LIBRARIES = ("raftlab", "pysyncobj", "cryptography", "psutil", "docker", "paramiko")
_MAX_FAILURES_IN_A_ROW = 3


def run_campaign(
    campaign: Campaign,
    out: Path | None,
    resume: bool,
    progress: Progress,
    before_case: Callable[[Run, Point], None] = lambda run, point: None,
) -> Run:
    """A case that breaks is marked incomplete, and the next one starts.

    The run ends with an error if no cluster has started yet, or if several cases break in a row.
    `before_case` is called while no cluster is running.
    """
    folder = out or default_folder(campaign, resume)
    resuming = resume and (folder / MANIFEST).exists()
    if resuming:
        begun = Run.open(folder)
        _refuse_changes(begun, campaign)
        _keep_implied_options(begun.manifest, campaign)
        _clear_killed_attempts(folder, progress)
    else:
        _refuse_existing(folder)
    for point in campaign.points:
        prepare(point, progress)
    if not resuming:
        _create(folder, campaign)
    with _locked(folder):
        run = Run.open(folder)
        try:
            _run_cases(run, campaign, progress, before_case)
        except BaseException as error:
            run.manifest.status = "failed" if isinstance(error, Exception) else "interrupted"
            with contextlib.suppress(StorageError):
                run.save_manifest()
            raise
        unfinished = any(case.status == "incomplete" for case in run.manifest.cases)
        run.manifest.status = "failed" if unfinished else "complete"
        run.save_manifest()
    return run


def prepare(point: Point, progress: Progress) -> None:
    """Find or build what a case needs, or say why that cannot be done."""
    point.driver.prepare(progress)
    backend_named(point.settings.cluster.backend).prepare(point, progress)


def _run_cases(
    run: Run, campaign: Campaign, progress: Progress, before_case: Callable[[Run, Point], None]
) -> None:
    run.manifest.status = "running"
    store_aftermath(run)  # an older run's table gets the columns that new rows have
    with ExitStack() as stack:
        stack.callback(_store_aftermath_if_possible, run)
        tables: dict[type, TableWriter[Any]] = {
            row: stack.enter_context(closing(run.writer(row))) for row in TABLES
        }
        claim = Claim(run.path)
        stack.callback(_release, claim, run)
        failures = 0
        for point in campaign.points:
            case = _next_attempt(run.manifest, point)
            if case is None:
                continue
            before_case(run, point)
            case.status = "running"
            run.save_manifest()
            try:
                run_case(point, case, run, tables, claim, progress)
                failures = 0
            except BaseException as error:
                cause = str(error) or "interrupted"
                if case.status == "running":
                    case.status, case.verdict = "incomplete", "unknown"
                    case.verdict_reason = f"the case broke off: {cause}"
                else:
                    case.notes.append(f"Clearing up after the case broke off: {cause}")
                failures += 1
                started = any(attempt.clocks for attempt in run.manifest.cases)
                if not isinstance(error, RaftlabError) or isinstance(error, StorageError):
                    raise
                if not started or failures == _MAX_FAILURES_IN_A_ROW:
                    raise RaftlabError(f"{case.name}: {error}") from error
            run.save_manifest()


def _clear_killed_attempts(folder: Path, progress: Progress) -> None:
    """A host that is still off, or replicas that still run, would spoil the next attempt."""
    with _locked(folder):
        removed, problems = clean(folder)
        for news in (*(f"removed {thing}" for thing in removed), *problems):
            progress(news, 0.0)
        for name in (MANIFEST, *TABLES.values()):
            for draft in folder.glob(f".{name}.*.tmp"):
                draft.unlink(missing_ok=True)


def _store_aftermath_if_possible(run: Run) -> None:
    with contextlib.suppress(StorageError):  # on a full disk, readers work the columns out
        store_aftermath(run)


def _release(claim: Claim, run: Run) -> None:
    problems = [f"{problem} Try `raftlab clean` later." for problem in claim.release()]
    if run.cases:
        run.cases[-1].flags += problems


def _next_attempt(manifest: Manifest, point: Point) -> CaseRecord | None:
    attempts = [case for case in manifest.cases if case.point == point.number]
    last = attempts[-1]
    if last.status == "complete":
        return None
    if last.status == "pending":
        return last
    last.status = "superseded"
    manifest.cases.append(point.new_case(f"{point.name} (attempt {len(attempts) + 1})"))
    return manifest.cases[-1]


def default_folder(campaign: Campaign, resume: bool) -> Path:
    name = re.sub(r"[^\w-]+", "_", campaign.name)[:100]
    if not resume:
        return RUNS_FOLDER / f"{name}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    earlier = sorted(RUNS_FOLDER.glob(f"{name}-{'[0-9]' * 8}-{'[0-9]' * 6}"))
    if not earlier:
        raise InputError(f"no run of '{name}' in {RUNS_FOLDER}/ to resume. Name it with --out.")
    return earlier[-1]


def _refuse_existing(folder: Path) -> None:
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: exists, and is not a folder.")
    if any(not entry.match(f".{MANIFEST}.*.tmp") for entry in folder.iterdir()):
        hint = ", or add --resume to go on with it" if (folder / MANIFEST).exists() else ""
        raise InputError(f"{folder}: already exists and is not empty. Choose another --out{hint}.")


def _refuse_changes(run: Run, campaign: Campaign) -> None:
    before, now = run.manifest.experiment, campaign.source
    changed = sorted(key for key in {*before, *now} if before.get(key) != now.get(key))
    delays = {c.point: (c.setup.delay_ms, c.setup.client_delays_ms) for c in run.manifest.cases}
    if not changed and any(
        delays.get(point.number) != (point.delays, point.topology.client_delays_ms)
        for point in campaign.points
    ):
        changed = ["the delay matrix"]
    systems = {case.point: case.setup.system for case in run.manifest.cases}
    if any(systems.get(p.number) != description_in(p.reference) for p in campaign.points):
        changed = changed or ["the system file"]
    if changed:
        raise InputError(
            f"{run.path}: the experiment has changed since this run began ({', '.join(changed)}). "
            "Restore it, or start a new run."
        )


def _keep_implied_options(manifest: Manifest, campaign: Campaign) -> None:
    """A run that an earlier release began goes on under that release's defaults."""
    finished = {case.setup.raft: case.setup for case in manifest.cases if case.status == "complete"}
    for point in campaign.points:
        if setup := finished.get(point.raft):
            point.options.update(manifest.implied_options(setup) | point.options)


def _create(folder: Path, campaign: Campaign) -> None:
    manifest = Manifest(
        name=campaign.name,
        started=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        seed=campaign.settings.seed,
        experiment=campaign.source,
        cases=[point.new_case(point.name) for point in campaign.points],
        versions={"python": platform.python_version(), **dict(_library_versions())},
        host={
            "platform": platform.platform(),
            "cores": usable_cores(),
            "memory_gb": round(psutil.virtual_memory().total / 2**30, 1),
        },
    )
    if folder.is_dir():
        with _locked(folder):
            _refuse_existing(folder)
            Run(folder, manifest).save_manifest()
        return
    # Written under another name and then renamed, so that it never exists without a manifest.
    draft = folder.with_name(f".{folder.name}.{os.getpid()}.tmp")
    try:
        Run(draft, manifest).save_manifest()
        draft.rename(folder)
    except OSError as error:
        raise StorageError(folder, error) from error
    finally:
        with contextlib.suppress(OSError):
            (draft / MANIFEST).unlink(missing_ok=True)
            draft.rmdir()


def _library_versions() -> Iterator[tuple[str, str]]:
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            yield name, metadata.version(name)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another raftlab is running into it.") from None
        except OSError:
            pass  # some network file systems cannot lock a folder
        yield
    finally:
        os.close(descriptor)
