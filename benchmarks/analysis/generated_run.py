"""A run directory of made-up rows, for timing and testing what reads one. Nothing is measured."""

import itertools
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Literal

from raftlab_records.faults import FaultName
from raftlab_records.formats.manifest import CaseRecord, Manifest, Scenario, Setup
from raftlab_records.formats.rows import STEADY, TABLES, Fault, Link, Repair, Role, Write
from raftlab_records.formats.run import Run

DELAY_MS = 5.0
SCENARIO = "process:leader"


def generate_run(
    path: Path, *, writes: int, trials: int, cases: Sequence[tuple[str, int]] = (("3 replicas", 3),)
) -> Run:
    """Each case, given by name and size, has steady writes and then failures of its leader."""
    path.mkdir(parents=True)
    manifest = Manifest(
        status="complete",
        name=path.name,
        started="2024-01-31T12:00:00+00:00",
        seed=1,
        experiment={},
        cases=[_case(point, name, size, trials) for point, (name, size) in enumerate(cases)],
    )
    run = Run(path, manifest)
    run.save_manifest()
    with ExitStack() as stack:
        tables: dict[type, Any] = {
            row: stack.enter_context(closing(run.writer(row))) for row in TABLES
        }
        for case in manifest.cases:
            for row in _RowGenerator(case, random.Random(f"{path.name}{case.point}")).rows(
                writes, trials
            ):
                tables[type(row)].append(row)
    return run


def _case(point: int, name: str, size: int, trials: int) -> CaseRecord:
    setup = Setup(
        backend="local",
        raft="generated",
        replicas=size,
        election_min_ms=150,
        election_max_ms=300,
        heartbeat_ms=40,
        tick_ms=5,
        delay_ms=[[DELAY_MS * (i != j) for j in range(size)] for i in range(size)],
        jitter_ms=0,
        loss=0,
        client_delay_ms=0,
        entry="leader",
        pacing="sequential",
        rate_per_s=None,
        clients=1,
        value_bytes=16,
        client_timeout_ms=500,
        retry=True,
        retry_pause_ms=10,
        give_up_ms=30_000,
        watchdog=True,
        poll_ms=100,
    )
    scenario = Scenario(
        name=SCENARIO,
        schedule="trials",
        kind="process",
        target="leader",
        repeat=trials,
        failures=1,
        burst_window_ms=30,
        mttf_ms=None,
        down_for_ms=1000,
    )
    return CaseRecord(
        name=name,
        point=point,
        status="complete",
        setup=setup,
        scenarios=[scenario] if trials else [],
        verdict="valid",
        verdict_reason="these rows are generated",
    )


class _RowGenerator:
    def __init__(self, case: CaseRecord, rng: random.Random) -> None:
        self.case, self.rng = case.name, rng
        self.replicas = [f"r{i + 1}" for i in range(case.setup.replicas)]
        self.leader, self.now = self.replicas[0], 1000.0
        self.numbers = itertools.count()

    def rows(self, writes: int, trials: int) -> Iterator[object]:
        yield from self._links("before")
        yield from self._roles(0, self.replicas, 1)
        for _ in range(writes):
            yield self._write(STEADY)
        for trial in range(1, trials + 1):
            yield from self._failover(trial)
        yield from self._links("after")

    def _links(self, phase: Literal["before", "after"]) -> Iterator[Link]:
        for source, target in itertools.combinations(["client", *self.replicas], 2):
            one_way = 0.0 if source == "client" else DELAY_MS
            for _ in range(20):
                rtt = 2 * one_way + self.rng.expovariate(8)
                yield Link(self.case, phase, source, target, one_way, rtt)

    def _roles(self, at_ms: float, replicas: list[str], term: int) -> Iterator[Role]:
        for name in replicas:
            yield Role(
                self.case, at_ms, name, "leader" if name == self.leader else "follower", term
            )

    def _write(self, scenario: str, wait_ms: float = 0) -> Write:
        due, latency = self.now, wait_ms + 2 * DELAY_MS + self.rng.lognormvariate(0, 0.6)
        self.now += latency
        number, attempts = next(self.numbers), 1 + int(wait_ms // 10)
        return Write(
            self.case, scenario, None, number, 0, self.leader, due, due, latency, "ok", attempts
        )

    def _failover(self, trial: int) -> Iterator[object]:
        at_ms, victim, rng = self.now, self.leader, self.rng
        survivors = [name for name in self.replicas if name != victim]
        fault: tuple[str, str, int, FaultName, str, str] = (
            self.case,
            SCENARIO,
            trial,
            "process",
            victim,
            "leader",
        )
        election = min(rng.uniform(150, 300) for _ in survivors) + DELAY_MS
        detect, restart, rejoin = rng.uniform(1, 9), rng.uniform(300, 400), rng.uniform(20, 60)
        self.leader = rng.choice(survivors)
        yield Fault(*fault, at_ms, at_ms, 0.1)
        yield Role(self.case, at_ms, victim, "down", trial)
        yield from self._roles(at_ms + election, survivors, trial + 1)
        yield from self._roles(at_ms + detect + restart, [victim], trial + 1)
        yield (stalled := self._write(SCENARIO, election + rng.uniform(0, 10)))
        phases = (detect, restart, rejoin, election, stalled.latency_ms)
        yield Repair(*fault, at_ms, "watchdog", *phases, censored=False)
        while self.now < at_ms + 600:
            yield self._write(SCENARIO)
