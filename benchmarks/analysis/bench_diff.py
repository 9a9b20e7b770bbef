"""How often `diff` raises a false alarm, and how often it catches a longer outage."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import raftlab
from benchmarks import Figure
from benchmarks.analysis.simulated_pairs import Cases, intervals, ratios
from raftlab_fitting.difference.ratios import verdict_of

_PAIRS, _REAL_PAIRS, _SEED = 1000, 20, 1
_MARGIN = 0.1
_DRIFTING = Cases(work_drift=0.15, outage_drift=0.01)
_TWICE = Cases(work_drift=0.3, outage_drift=0.02)
_ALIKE = {
    "no drift": Cases(),
    "10 trials": Cases(trials=10, writes=100),
    "writes with a correlation of 0.98": Cases(correlation=0.98, delays_ms=0),
    "a fifth of the outages censored": replace(_DRIFTING, cut_ms=250),
    "election storms in a tenth of the trials": replace(_DRIFTING, storms=0.1),
    "outages drift by 1% and work by 15%, 1,000 trials": replace(
        _DRIFTING, trials=1000, writes=10_000
    ),
    "outages drift by 2% and work by 30%": _TWICE,
    "the same, with no injected delay": replace(_TWICE, delays_ms=0),
    "outages drift by 10%, 3 repetitions": replace(_TWICE, outage_drift=0.1, repetitions=3),
    "outages drift by 10%, 10 repetitions": replace(
        _TWICE, outage_drift=0.1, repetitions=10, trials=10, writes=100
    ),
}
_REAL = {
    "network": {"delay": "2ms"},
    "workload": {"writes": 200},
    "faults": [{"kind": "process", "target": "leader", "repeat": 9}],
}


def figures() -> Iterator[Figure]:
    yield from simulated(_PAIRS, _SEED)
    yield from real(_REAL_PAIRS)


def simulated(pairs: int, seed: int) -> Iterator[Figure]:
    def share(name: str, hits: int, least: float = 0.0, most: float = 1.0) -> Figure:
        target = f"at least {least:.0%}" if least else f"at most {most:.0%}" if most < 1 else ""
        met = least <= hits / pairs <= most if target else None
        return Figure(name, f"{hits / pairs:.1%} of {pairs:,}", target, met)

    def failed(a: Cases, longer: float) -> int:
        found = intervals(a, replace(a, longer=longer), pairs, seed)
        return sum(any(low > 1 + _MARGIN for low, _ in pair.values()) for pair in found)

    def called_different(cases: Cases) -> int:
        """This includes every alarm at every threshold."""
        found = intervals(cases, cases, pairs, seed)
        return sum(any(low > 1 or high < 1 for low, high in pair.values()) for pair in found)

    called = "Identical, called better or worse"
    for name, cases in _ALIKE.items():
        yield share(f"{called}: {name}", called_different(cases), most=0.05)
    # Five times the assumed drift, which one repetition cannot show: the method's limit.
    beyond = replace(_TWICE, outage_drift=0.05)
    yield share(f"{called}: outages drift by 5%, 1 repetition", called_different(beyond))
    yield share("Identical, fail at 10%: outages drift by 5%", failed(beyond, 1), most=0.05)
    yield share("Outages 10% longer, fail at 10%", failed(_DRIFTING, 1.1), most=0.05)
    same = sum(
        any(pair[f"failover {name}"][1] <= 1 + _MARGIN for name in ("typical", "p50", "p90"))
        for pair in intervals(_DRIFTING, replace(_DRIFTING, longer=1.11), pairs, seed)
    )
    yield share("Outages 11% longer, shown to be within 10%", same, most=0.05)
    for name, cases, least in (
        ("100 trials", _DRIFTING, 0.9),
        ("100 trials in 5 repetitions", replace(_DRIFTING, trials=20, repetitions=5), 0.9),
        ("100 trials that drift by 2%", _TWICE, 0),
        ("30 trials", replace(_DRIFTING, trials=30), 0),
    ):
        yield share(f"Outages 25% longer, fail at 10%: {name}", failed(cases, 1.25), least)
    yield _advice(pairs // 5, seed)


def _advice(pairs: int, seed: int) -> Figure:
    """An open verdict is measured again, with as many trials as it asked for."""
    rng, settled = np.random.default_rng(seed), []
    for _ in range(pairs):
        a = replace(_DRIFTING, trials=20)
        ratio = ratios(a, replace(a, longer=1.15), rng)["failover typical"]
        is_open = verdict_of(*ratio.interval(), _MARGIN) == "cannot tell"
        if is_open and (more := ratio.to_settle(_MARGIN)[0]):
            a = replace(a, trials=a.trials + more)
            ratio = ratios(a, replace(a, longer=1.15), rng)["failover typical"]
            settled.append(verdict_of(*ratio.interval(), _MARGIN) != "cannot tell")
    name = "Outages 15% longer, open after 20 trials: settled by the trials asked for"
    return Figure(name, f"{np.mean(settled):.0%} of {len(settled)}")


def real(pairs: int) -> Iterator[Figure]:
    """Each side is one cluster of pysyncobj, so the drift between them is not seen in the data."""
    with tempfile.TemporaryDirectory() as folder:
        run = raftlab.run_experiment(_REAL | {"repetitions": 2 * pairs}, out=Path(folder, "run"))
        found = [
            raftlab.diff(run, cases=[f"#{2 * pair + 1}", f"#{2 * pair + 2}"], margin=_MARGIN)
            for pair in range(pairs)
        ]
    flagged = sum(bool(case.flags) for case in run.cases)
    for name, wrong in (
        ("fail at 10%", sum(each.worse_beyond_margin for each in found)),
        ("called better or worse", sum(e.verdict in ("better", "worse", "mixed") for e in found)),
    ):
        measured = f"{wrong} of {pairs} ({flagged} of their cases flagged)"
        yield Figure(f"Real identical pairs, {name}", measured, "at most 5%", wrong <= 0.05 * pairs)
