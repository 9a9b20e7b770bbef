"""raftlab as a user gets it: from a wheel and from a git URL, on the oldest Python and a new one.

The wheel holds the checkout's files as they are, and the git URL its last commit. The answers are
held to what the links and the timers allow, so a busy machine may flag a run but does not fail it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import Figure
from raftlab_records.formats.rows import Repair, Write
from raftlab_records.formats.run import Run

ROOT = Path(__file__).resolve().parents[2]
_SECONDS = 1800
_PYTHONS = ("3.11", "3.13")
# A run of OpenDaylight takes minutes, so each source and each Python gets one.
_WITH_OPENDAYLIGHT = {("wheel", "3.13"), ("git URL", "3.11")}
_PACKAGES = ["raftlab"] + [
    f"raftlab_{name}" for name in ("fitting", "model", "records", "testbed", "watchdog")
]
# Every calibration that ships, with an election timeout in ms that its system can run.
_TIMEOUTS = {
    "etcd": (1000, 2000),
    "karaf": (1000, 2000),
    "opendaylight": (10_000, 10_100),
    "ovsdb": (1000, 2000),
    "pysyncobj": (1000, 2000),
}
_DELAY_MS = 20
_LEADER_KILL = """
[cluster]
raft = "{raft}"
election_timeout = "{shortest}ms..{longest}ms"
ready_timeout = "15min"  # OpenDaylight boots slowly on a busy machine

[network]
delay = "{delay}ms"

[workload]
warmup = 10
writes = 20
pacing = "constant"
rate = 3
timeout = "10s"

[[faults]]
kind = "process"
target = "leader"
"""

Outcome = tuple[str, bool]


class StepFailed(Exception):
    pass


def call(command: list[str | Path], folder: Path, path: str | None = None) -> str:
    """Nothing that points Python at the checkout is passed on."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in ("PYTHONPATH", "PYTHONHOME", "VIRTUAL_ENV", "NUMBA_CACHE_DIR")
    } | ({"PATH": path} if path else {})
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=_SECONDS
    )
    if done.returncode or "Traceback" in done.stderr:
        print(done.stdout, done.stderr, file=sys.stderr)
        errors = [line for line in done.stderr.splitlines() if line.lower().startswith("error")]
        cause = errors[0] if errors else done.stderr.strip().rpartition("\n")[2]
        raise StepFailed(f"exit {done.returncode}: {cause.replace('|', '/')}")
    return done.stdout


def find_python(version: str) -> str | None:
    """The name alone is no proof: pyenv puts a shim on the PATH for a version that is off."""
    if python := shutil.which(f"python{version}"):
        said = subprocess.run([python, "--version"], capture_output=True, text=True, timeout=60)
        if said.stdout.startswith(f"Python {version}."):
            return python
    return None


class Installation:
    def __init__(self, python: str, source: str, folder: Path) -> None:
        self._python, self._source = python, source
        self._environment, self._work = folder / "venv", folder / "work"
        self._work.mkdir()

    def install(self) -> Outcome:
        call([self._python, ROOT / "deploy" / "make_venv.py", self._environment], self._work)
        self._call("python", "-m", "pip", "install", "--quiet", self._source)
        where = f"for name in {_PACKAGES}: print(__import__(name).__file__)"
        files = [Path(line).resolve() for line in self._call("python", "-c", where).splitlines()]
        inside = sum(file.is_relative_to(self._environment.resolve()) for file in files)
        return f"{inside} of {len(_PACKAGES)} packages", inside == len(_PACKAGES)

    def demo(self) -> Outcome:
        self._raftlab("demo", "--out", "demo")
        run = Run.open(self._work / "demo")
        cases = [(case.setup.replicas, case.verdict) for case in run.cases]
        compared = json.loads((run.path / "comparison.json").read_text())["cases"]
        held_out = {case["replicas"] for case in compared if case["held_out"]}
        steady = sum(write.scenario == "steady" for write in run.rows(Write))
        pages = [run.path / "report.html", run.path / "plan" / "plan.html"]
        written = sum(page.exists() and page.stat().st_size > 10_000 for page in pages)
        verdicts = ", ".join(f"{replicas} replicas {verdict}" for replicas, verdict in cases)
        return (
            f"{verdicts}, {steady} writes, {written} pages{_flagged(run)}",
            (cases, held_out, steady, written) == ([(3, "valid"), (5, "valid")], {5}, 600, 2),
        )

    def predict(self) -> Outcome:
        wrong = []
        for raft, (shortest, longest) in _TIMEOUTS.items():
            steady, kill = self._raftlab("predict", self._leader_kill(raft))["cases"]
            write, outage = steady["latency_ms"]["p50"], kill["outage_ms"]["p50"]
            # With no calibration, a write would take exactly one round trip.
            calibrated = 2 * _DELAY_MS + 0.1 < write < 4 * _DELAY_MS
            if not (calibrated and shortest / 2 < outage < 2 * longest):
                wrong.append(f"{raft}: a write {write:.1f} ms, an outage {outage:.0f} ms")
        return "; ".join(wrong) or f"right for {len(_TIMEOUTS)} systems", not wrong

    def plan(self) -> Outcome:
        """etcd's default timeout of 1 s cannot meet a deadline of 1 s, so the search must work."""
        goal = ("--raft", "etcd", "--delay", "2ms", "--deadline", "1s", "--out", "plan")
        plan = self._raftlab("plan", *goal)
        if plan["recommended"] is None:
            return "no choice", False
        choice = plan["options"][plan["recommended"]]
        timeout, response = choice["election_timeout_ms"][0], choice["response_ms"]
        settings = (self._work / "plan" / "settings.txt").read_text()
        return (
            f"{choice['replicas']} replicas, timeout {timeout:.0f} ms, wait {response:.0f} ms",
            choice["replicas"] == 3
            and timeout < response < 1000
            and f"--election-timeout={timeout:.0f} " in settings,
        )

    def opendaylight(self) -> Outcome:
        self._raftlab("run", self._leader_kill("opendaylight"), "--out", "opendaylight")
        run = Run.open(self._work / "opendaylight")
        (case,), (kill,) = run.cases, run.rows(Repair)
        outage = kill.outage_ms or 0
        return (
            f"{case.verdict}, outage {outage / 1000:.1f} s{_flagged(run)}",
            (case.verdict, kill.repaired_by, kill.censored) == ("valid", "watchdog", False)
            and outage > 8000
            and (run.path / "report.html").exists(),
        )

    def _leader_kill(self, raft: str) -> str:
        shortest, longest = _TIMEOUTS[raft]
        text = _LEADER_KILL.format(raft=raft, shortest=shortest, longest=longest, delay=_DELAY_MS)
        (self._work / f"{raft}.toml").write_text(text)
        return f"{raft}.toml"

    def _raftlab(self, *arguments: str) -> Any:
        return json.loads(self._call("raftlab", *arguments, "--json"))

    def _call(self, program: str, *arguments: str) -> str:
        programs = self._environment / "bin"
        path = f"{programs}{os.pathsep}{os.environ['PATH']}"
        return call([programs / program, *arguments], self._work, path)


def _flagged(run: Run) -> str:
    return " (flagged)" if any(case.flags for case in run.cases) else ""


def _figure(name: str, target: str, step: Callable[[], Outcome]) -> Figure:
    began = time.monotonic()
    try:
        measured, met = step()
    except (StepFailed, subprocess.TimeoutExpired) as error:
        measured, met = str(error), False
    return Figure(name, f"{measured}; took {time.monotonic() - began:.0f} s", target, met)


def use(kind: str, source: str, version: str) -> Iterator[Figure]:
    name = f"{kind}, Python {version}"
    if not (python := find_python(version)):
        advice = f"Install Python {version}, and put python{version} on the PATH"
        yield Figure(name, advice, "it is found", False)
        return
    with tempfile.TemporaryDirectory(prefix="raftlab-install-") as folder:
        fresh = Installation(python, source, Path(folder))
        installed = _figure(f"{name}: install", "all imported from the virtualenv", fresh.install)
        yield installed
        if not installed.met:
            return
        yield _figure(f"{name}: demo", "both valid, 600 writes, 2 pages", fresh.demo)
        yield _figure(f"{name}: predict", "as the links and timers allow", fresh.predict)
        yield _figure(f"{name}: plan", "3 replicas, a wait under 1 s", fresh.plan)
        if (kind, version) in _WITH_OPENDAYLIGHT:
            target = "valid, repaired, an outage over 8 s"
            yield _figure(f"{name}: OpenDaylight", target, fresh.opendaylight)


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(prefix="raftlab-wheel-") as folder:
        call([sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT], Path(folder))
        (wheel,) = Path(folder).glob("*.whl")
        for kind, source in (("wheel", str(wheel)), ("git URL", f"git+{ROOT.as_uri()}")):
            for version in _PYTHONS:
                yield from use(kind, source, version)
