"""The paper's repair experiment, and leader kills at three sets of timers, on OpenDaylight.

It runs three experiment files, which takes an hour, and packs their rows into runs/.
`python -m benchmarks.testbed.bench_opendaylight` measures nothing, and prints the figures of the
two runs that are kept in the folder beside this file.
"""

import shutil
import statistics
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks import Figure
from raftlab import Run, run_experiment
from raftlab.wording import duration
from raftlab_records import Repair, Role, Write
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.rows import STEADY
from raftlab_records.formats.trace import RepairTime, TraceEvent, read_trace, repair_times

_EXAMPLES = Path(__file__).parents[2] / "examples" / "opendaylight"
_PACKED = Path(__file__).with_name("runs")
_EXPERIMENTS = {
    "stock": _EXAMPLES / "stock.toml",
    "quick": _EXAMPLES / "quick.toml",
    "tuned": Path(__file__).with_name("opendaylight-tuned.toml"),
}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        for name, experiment in _EXPERIMENTS.items():
            run = run_experiment(experiment, Path(folder, name))
            pack(run, Path("runs", f"opendaylight-{name}.tar.xz"))
            yield from _figures_of(name, run)


def pack(run: Run, archive: Path) -> None:
    """The manifest, the tables and the watchdogs' traces. The controllers' logs are too large."""
    archive.parent.mkdir(exist_ok=True)
    files = [run.path / "manifest.json", *run.path.glob("*.csv"), *run.path.glob("logs/*/*.csv")]
    with tarfile.open(archive, "w:xz") as packed:
        for file in sorted(files):
            packed.add(file, file.relative_to(run.path))


def _figures_of(name: str, run: Run) -> Iterator[Figure]:
    (case,) = run.cases
    repairs = list(run.rows(Repair))
    yield Figure(f"{name}: verdict", case.verdict_reason, "valid", case.verdict == "valid")
    yield Figure(f"{name}: flags and findings", " ".join(case.flags + findings_of(run)[case.name]))
    steady = [write.latency_ms for write in run.rows(Write) if write.scenario == STEADY]
    yield Figure(f"{name}: steady write", _summary(steady))
    kills = [repair.at_ms for repair in repairs if repair.kind == "process"]
    elections = sum(role.role == "leader" and role.at_ms > kills[0] for role in run.rows(Role))
    counted = Figure(f"{name}: elections", f"{elections} for {len(kills)} kills")
    advised = replace(counted, target="one for each", met=elections == len(kills))
    yield counted if name == "tuned" else advised
    yield from _repair_figures(name, run, repairs)
    for kind in sorted({repair.kind for repair in repairs}):
        of_leader = [r for r in repairs if (r.kind, r.role) == (kind, "leader")]
        waits = [repair.longest_wait_ms for repair in of_leader]
        yield Figure(f"{name}: the client's wait, {kind} of the leader", _summary(waits))


def _repair_figures(name: str, run: Run, repairs: list[Repair]) -> Iterator[Figure]:
    # A stop that hangs leaves the watchdog nothing to start, and the testbed reboots that member.
    told = " ".join(findings_of(run)[run.cases[0].name])
    hung = [r for r in repairs if r.kind == "bundle" and r.censored and f"{r.replica} hung" in told]
    yield Figure(f"{name}: stops that hung", str(len(hung)))
    repairs = [repair for repair in repairs if repair not in hung]
    pairs: list[tuple[Repair, RepairTime]] = []
    actions: list[TraceEvent] = []
    escalations = 0
    for trace in sorted(run.path.glob("logs/*/*-trace.csv")):
        own = [repair for repair in repairs if trace.name.startswith(f"{repair.replica}-")]
        traced = repair_times(trace)
        whole = list(_with_escalations_joined(traced))
        escalations += len(traced) - len(whole)
        pairs += zip(own, whole, strict=False)
        actions += [event for event in read_trace(trace) if event.event == "action"]
    # The testbed sees for itself when the shard runs again, and whether the member rejoined.
    false = sum(
        row.censored or repair.censored or repair.duration_ms < (row.restart_ms or 0)
        for row, repair in pairs
    )
    right = len(pairs) - false == len(repairs)
    yield Figure(f"{name}: false or missing repairs", f"{false} of {len(pairs)}", "0", right)
    yield Figure(f"{name}: bundle repairs that took a restart of the JVM", str(escalations))
    surplus = len(actions) - len(repairs) - escalations
    yield Figure(f"{name}: other restarts", str(surplus), "0", surplus == 0)
    for kind in sorted({repair.kind for repair in repairs}):
        times = [repair for _, repair in pairs if repair.kind == kind]
        starts = [a for a in actions if a.kind == kind and a.detail == "start"]
        since_detection = {
            "the start command": [action.elapsed_ms or 0.0 for action in starts],
            "Active": [repair.active_ms for repair in times if repair.active_ms is not None],
            "serving": [repair.duration_ms for repair in times],
        }
        for what, times_ms in since_detection.items():
            yield Figure(f"{name}: {kind}, detection until {what}", _summary(times_ms))


def _with_escalations_joined(traced: list[RepairTime]) -> Iterator[RepairTime]:
    """A bundle that was Active and did not serve is repaired when the restart after it ends."""
    rest = iter(traced)
    for repair in rest:
        if repair.kind == "bundle" and repair.censored and (restart := next(rest, None)):
            total_ms = repair.duration_ms + restart.duration_ms
            yield replace(repair, duration_ms=total_ms, censored=restart.censored)
        else:
            yield repair


def _summary(times_ms: Sequence[float]) -> str:
    if not times_ms:
        return "none"
    mean, median = duration(statistics.mean(times_ms)), duration(statistics.median(times_ms))
    ends = f"{duration(min(times_ms))} to {duration(max(times_ms))}"
    return f"mean {mean}, median {median}, {ends}; n = {len(times_ms)}"


if __name__ == "__main__":
    for packed_name in ("stock", "tuned"):
        with tempfile.TemporaryDirectory() as unpacked:
            shutil.unpack_archive(_PACKED / f"opendaylight-{packed_name}.tar.xz", unpacked)
            for figure in _figures_of(packed_name, Run.open(unpacked)):
                print(f"{figure.name}: {figure.measured}")
