"""The analytic model against the simulator and Storm, and its speed. 8 minutes."""

import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import stormpy
import tomli_w
from scipy import stats

from benchmarks import Figure
from benchmarks.analysis.command import timed_command
from benchmarks.model import bench_zones
from benchmarks.model.bench_model import storm_solve
from benchmarks.model.measuring import SEED
from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_model import build_chain, export_chain
from raftlab_model.analytic.net import has_ended
from raftlab_model.analytic.predictions import analyse
from raftlab_model.calibrated.cluster import Failures
from raftlab_model.calibrated.predictions import predict_failure, predict_write
from raftlab_model.solvers.transform import passage

_SETTINGS, _TRIALS = 120, 40_000
_FAR_LEVEL, _A_BATCH, _MOST_BATCHES = 1 - 1e-6, 1_000_000, 30
_EXPORTED_STAGES = 2000


def figures() -> Iterator[Figure]:
    yield _whole_command()
    question = _question(random.Random(f"{SEED} analytic speed"), "etcd", 5, 3)
    yield from _far_tail(replace(question, failures=Failures()))
    yield _against_storm(replace(question, failures=Failures()))
    yield from _against_the_simulator()


def _question(rng: random.Random, raft: str, replicas: int, zones: int) -> Question:
    file = parameters_for(raft, None).file
    cluster = file.calibrated(raft).cluster
    between = {(a, b): rng.uniform(2, 25) for a in range(max(zones, 2)) for b in range(a)}
    placed = [index % zones for index in range(replicas)]

    def delay(a: int, b: int) -> float:
        return between[1, 0] if zones == 1 else between.get((max(a, b), min(a, b)), 0.5)

    if not cluster.raft_profile.detector_ms:  # OpenDaylight keeps its stock timers
        low, (start, end) = rng.randrange(200, 1001, 50), cluster.election_ms
        high = 2 * low if end == 2 * start else low + end - start
        tick = low / 5 if cluster.raft_profile.counts_ticks else cluster.tick_ms
        heartbeat = low * cluster.heartbeat_ms / start
        cluster = replace(cluster, election_ms=(low, high), heartbeat_ms=heartbeat, tick_ms=tick)
    cluster = replace(
        cluster,
        replicas=replicas,
        delay_ms=tuple(tuple(delay(a, b) for b in placed) for a in placed),
        zones=tuple(f"z{zone}" for zone in placed) if zones > 1 else (),
        client_delays_ms=tuple(delay(0, zone) * (zones > 1) for zone in placed),
    )
    return Question.of(cluster, file)


def _drawn(number: int) -> Question:
    rng = random.Random(f"{SEED} analytic {number}")
    raft = ("pysyncobj", "etcd", "ovsdb", "etcd", "karaf", "opendaylight")[number % 6]
    question = _question(rng, raft, rng.randint(3, 9), rng.randint(1, 3))
    cluster = replace(question.cluster, silent_hardware=rng.random() < 0.5)
    if number % 6 == 3:
        cluster = replace(cluster, profile=replace(cluster.raft_profile, pre_vote=False))
    # Each trial has a leader of its own, so that the simulator's trials are independent.
    one = Failures(kind=rng.choice(cluster.crash_kinds), repeat=1)
    majority = cluster.replicas - cluster.majority + 1
    failures = rng.choice(
        [
            None,
            one,
            one,
            replace(one, target="follower"),
            replace(one, target="random", count=majority),
            replace(one, schedule="burst", count=majority),
        ]
    )
    return replace(question, cluster=cluster, failures=failures)


def _against_the_simulator() -> Iterator[Figure]:
    gaps: dict[str, float] = {}
    for question in map(_drawn, range(_SETTINGS)):
        if not (curve := analytic_forecast(question, bands=False).distribution):
            continue
        cluster, costs, failures = question.cluster, question.costs, question.failures
        if failures:
            found = predict_failure(cluster, costs, failures, replications=_TRIALS, horizon_ms=1e6)
        else:
            found = predict_write(cluster, costs, replications=_TRIALS)
        what = f"{failures.schedule} of {failures.count} {failures.kind}" if failures else "steady"
        name = f"{len(gaps)}: {cluster.replicas} {cluster.raft}, {what}"
        gaps[name] = stats.ks_1samp(found.samples, curve.cdf).statistic
    missed = {name: gap for name, gap in gaps.items() if gap > 0.03}
    yield Figure(
        f"Gap to the simulator's CDF, in the {len(gaps)} of {_SETTINGS} settings that both answer",
        f"median {statistics.median(gaps.values()):.3f}, largest {max(gaps.values()):.3f}",
        "0.03",
        not missed,
    )
    yield from (Figure(name, f"{gap:.3f}", "0.03", False) for name, gap in missed.items())


def _whole_command() -> Figure:
    experiment = bench_zones.drawn("etcd")[0]
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "zones.toml")
        file.write_text(tomli_w.dumps(experiment | {"faults": experiment["faults"][:1]}))
        each = [timed_command("predict", file, "--model", "analytic") for _ in range(7)]
    seconds, megabytes = map(statistics.median, zip(*each, strict=True))
    return Figure(
        "predict --model analytic, 5 replicas in 3 zones, median of 7",
        f"{seconds:.2f} s, {megabytes:.0f} MB",
        "1.5 s, 500 MB",
        seconds <= 1.5 and megabytes <= 500,
    )


def _far_tail(question: Question) -> Iterator[Figure]:
    """The simulator runs until the 95% interval of its quantile is within 5% of that."""
    assert question.failures
    asked = question.cluster, question.costs, question.failures
    predict_failure(*asked, replications=100)  # so that compiling is not timed
    start = time.process_time()
    ours = float(analyse(*asked).response.quantile(_FAR_LEVEL))
    middle, longest = time.process_time(), np.empty(0)
    for batches in range(1, _MOST_BATCHES + 1):
        batch = predict_failure(*asked, replications=_A_BATCH, seed=batches).samples
        longest = np.sort(np.append(longest, batch[-1000:]))[::-1]
        fewest, most = stats.poisson(batches).interval(0.95)
        low, theirs, high = longest[[int(most), batches, max(int(fewest) - 1, 0)]]
        if fewest and high - low <= 0.1 * theirs:
            break
    ratio = (time.process_time() - middle) / (middle - start)
    yield Figure(
        f"p99.9999 against {batches} million simulated failovers",
        f"{ours / theirs - 1:+.1%}: {ours:.0f} for {theirs:.0f} ms ({low:.0f} to {high:.0f})",
        "5%",
        abs(ours / theirs - 1) <= 0.05,
    )
    yield Figure("Its CPU time", f"{middle - start:.2f} s, {ratio:.0f} ×", "100 ×", ratio >= 100)


def _against_storm(question: Question) -> Figure:
    asked = question.cluster, question.costs, question.failures
    curve = analyse(*asked, stages=_EXPORTED_STAGES).response
    at = round(float(curve.quantile(0.99)))
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "chain.drn")
        export_chain(build_chain(curve.san, until=has_ended), file, {"done": has_ended})
        theirs, their_seconds = storm_solve(stormpy.build_model_from_drn(str(file)), at)
    start = time.perf_counter()
    ours = float(passage(curve.san, has_ended).cdf(at))
    seconds = time.perf_counter() - start
    return Figure(
        f"The whole curve of {curve.states:,} states, against Storm's one point at p99",
        f"{seconds:.3f} s against {their_seconds:.2f} s: {their_seconds / seconds:.0f} ×; "
        f"{abs(ours - theirs):.0e} apart",
        "30 ×",
        their_seconds >= 30 * seconds and abs(ours - theirs) < 1e-5,
    )
