"""What a run showed, in plain words. Reasons to distrust it are listed before its figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from raftlab.report.run_data import ReportedCase, ReportedRun
from raftlab.wording import count, downtime, duration, listed, nines, sampling, sentence
from raftlab_fitting.results import Model, ScenarioComparison
from raftlab_records.formats.rows import STEADY
from raftlab_records.settings import validate
from raftlab_testbed.experiment.requirements import unmet
from raftlab_testbed.experiment.settings import Requirements

Tone = Literal["good", "bad", "caution", "fact"]
_MAX_DETAILS = 12


@dataclass(frozen=True)
class Finding:
    tone: Tone
    headline: str
    text: str = ""
    details: Sequence[str] = field(default_factory=list)

    @property
    def shown(self) -> Sequence[str]:
        return self.details[:_MAX_DETAILS]

    @property
    def folded(self) -> Sequence[str]:
        return self.details[_MAX_DETAILS:]


def findings(runs: Sequence[ReportedRun]) -> list[Finding]:
    cases = [case for run in runs for case in run.cases]
    return [
        *_verdict(cases),
        *(finding for run in runs for finding in _completeness(run, len(runs) > 1)),
        *(finding for run in runs for finding in _requirements(run, len(runs) > 1)),
        *_flags(cases),
        *_unanswered(cases),
        *_censored(cases),
        *_speed(cases),
        *_failover(cases),
        *_agreement(cases),
        *_downtime(runs),
        *_warnings(runs),
    ]


def _verdict(cases: list[ReportedCase]) -> Iterator[Finding]:
    def reasons(verdict: str) -> list[str]:
        return [
            f"{c.label}: {c.record.verdict_reason.rstrip('.')}."
            for c in cases
            if c.record.verdict == verdict
        ]

    if invalid := reasons("invalid"):
        headline = "Invalid: the replicas do not all hold what was acknowledged."
        yield Finding("bad", headline, details=invalid)
    if unknown := reasons("unknown"):
        headline = "Verdict unknown: it could not be checked that no write was lost."
        yield Finding("caution", headline, details=unknown)
    if cases and not invalid and not unknown:
        acknowledged = sum(int(c.outcomes["ok"].sum()) for c in cases)
        faults = sum(len(c.history.faults) for c in cases)
        yield Finding(
            "good",
            "Valid: no acknowledged write was lost.",
            f"All {acknowledged:,} were checked against the replicas, in "
            f"{count(len(cases), 'case')} with {count(faults, 'fault') if faults else 'no fault'} "
            "injected.",
        )


def _completeness(run: ReportedRun, named: bool) -> Iterator[Finding]:
    manifest, subject = run.run.manifest, f"The run {run.label}" if named else "The run"
    cases = [case for case in manifest.cases if case.status != "superseded"]
    unfinished = [case for case in cases if case.status != "complete"]
    if manifest.status != "complete" or unfinished:
        state = {
            "running": "is still going, or was killed",
            "interrupted": "was interrupted",
            "failed": "broke off",
            "complete": "is incomplete",
        }[manifest.status]
        yield Finding(
            "caution",
            f"{subject} {state}.",
            f"{len(cases) - len(unfinished)} of {count(len(cases), 'case')} finished. This page "
            "shows the rows recorded so far.",
            [
                f"{c.name}: {'not run' if c.status == 'pending' else 'incomplete'}."
                for c in unfinished
            ],
        )
    for case in manifest.cases:
        if case.status == "superseded":
            tone: Tone = "bad" if case.verdict == "invalid" else "fact"
            yield Finding(
                tone,
                f"An earlier attempt, {case.name}, was run again and is left out.",
                f"Its verdict was {case.verdict}: {case.verdict_reason.rstrip('.')}.",
            )
    if run.unfitted:
        yield Finding("caution", f"{subject} has too little data for a model.", run.unfitted)


def _requirements(run: ReportedRun, named: bool) -> Iterator[Finding]:
    stated = run.run.manifest.experiment.get("requirements")
    if not stated or not run.cases:
        return
    problems = unmet(run.run, validate(stated, Requirements, f"{run.run.path}: requirements"))
    subject = f"The run {run.label}" if named else "The run"
    yield Finding(
        "bad" if problems else "good",
        f"{subject} {'misses' if problems else 'meets'} its requirements.",
        f"They are: {listed(f'{name} = {limit}' for name, limit in stated.items())}.",
        problems,
    )


def _flags(cases: list[ReportedCase]) -> Iterator[Finding]:
    if flagged := [c for c in cases if c.record.flags]:
        yield Finding(
            "caution",
            f"Distrust the timings of {listed(c.label for c in flagged)}.",
            details=[f"{c.label}: {flag}" for c in flagged for flag in c.record.flags],
        )


def _unanswered(cases: list[ReportedCase]) -> Iterator[Finding]:
    totals = [
        (c.label, int(c.outcomes["failed"].sum()), int(c.outcomes["unknown"].sum())) for c in cases
    ]
    if missed := sum(failed + unknown for _, failed, unknown in totals):
        writes = sum(len(c.history.writes) for c in cases)
        yield Finding(
            "caution",
            f"{missed:,} of {count(writes, 'write')} got no acknowledgement.",
            "A failed write was not applied; an unknown one may have been.",
            [f"{label}: {f:,} failed, {u:,} unknown." for label, f, u in totals if f or u],
        )


def _censored(cases: list[ReportedCase]) -> Iterator[Finding]:
    totals = [
        (c.label, int(c.history.repairs["censored"].sum()), c.unfinished_faults) for c in cases
    ]
    if unseen := sum(censored + unfinished for _, censored, unfinished in totals):
        yield Finding(
            "caution",
            f"{count(unseen, 'recovery was', 'recoveries were')} not seen to the end.",
            "A censored time counts as a lower bound in every quantile and fit.",
            [
                f"{label}: {censored:,} censored"
                + (f", {unfinished:,} with no recovery recorded." if unfinished else ".")
                for label, censored, unfinished in totals
                if censored or unfinished
            ],
        )


def _measured(entry: ScenarioComparison, level: str) -> str:
    value = entry.quantiles_ms["measured"].get(level)
    return "an unknown time" if value is None else duration(value)


def _span(values: Sequence[float | None]) -> str:
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return f"{duration(min(known))} or more" if known else "longer than was watched"
    low, high = duration(min(known)), duration(max(known))
    return low if low == high else f"{low} to {high}"


def _speed(cases: list[ReportedCase]) -> Iterator[Finding]:
    steady = [(c, e) for c in cases for e in c.scenarios if e.scenario == STEADY]
    if steady:
        medians = [entry.quantiles_ms["measured"].get("p50") for _, entry in steady]
        yield Finding(
            "fact",
            f"With no fault, the median write takes {_span(medians)}.",
            details=[
                f"{c.label}: half of {count(e.n, 'write')} within {_measured(e, 'p50')}, "
                + (f"99% within {_measured(e, 'p99')}." if e.n >= 100 else "too few for a p99.")
                for c, e in steady
            ],
        )


def _failover(cases: list[ReportedCase]) -> Iterator[Finding]:
    lost = [(c, e) for c in cases for e in c.scenarios if e.scenario.endswith(":leader")]
    if not lost:
        if cases and all(c.history.faults.empty for c in cases):
            yield Finding(
                "fact", "No fault was injected, so failover and repair were not measured."
            )
        return
    details = []
    for case in cases:
        own = [entry for c, entry in lost if c is case]
        if own:
            repairs = case.history.repairs
            trials = repairs[repairs["scenario"].isin([entry.scenario for entry in own])]
            endless = trials["censored_phases"].astype(str).str.contains("outage").any()
            kinds = ", ".join(f"{e.scenario.rsplit(':', 1)[0]} {_measured(e, 'p50')}" for e in own)
            details.append(
                f"{case.label}: {kinds}. The longest of {count(len(trials), 'outage')} took "
                f"{'at least ' if endless else ''}{duration(trials['outage_ms'].max())}."
            )
    medians = [entry.quantiles_ms["measured"].get("p50") for _, entry in lost]
    headline = f"When the leader fails, the median wait of a client is {_span(medians)}."
    yield Finding("fact", headline, details=details)


def _judged(
    entries: list[tuple[ReportedCase, ScenarioComparison]], model: Model, verdict: str
) -> list[tuple[ReportedCase, ScenarioComparison]]:
    return [(c, e) for c, e in entries if model in e.models and e.models[model].verdict == verdict]


def _agreement(cases: list[ReportedCase]) -> Iterator[Finding]:
    everything = [(case, entry) for case in cases for entry in case.scenarios]
    for held_out in (True, False):
        entries = [(case, entry) for case, entry in everything if entry.held_out == held_out]
        if not entries:
            continue
        agrees, disagrees, few = (
            _judged(entries, "calibrated", verdict)
            for verdict in ("agrees", "disagrees", "too few samples")
        )
        judged, kind = len(agrees) + len(disagrees), sampling(held_out)
        names = listed(case.label for case, _ in entries)
        text = (
            f"No row of {names} went into the parameters, so this tests a prediction."
            if held_out
            else f"The parameters were fitted on {names}, so this shows a fit, not a prediction."
        )
        uncovered = len(entries) - judged - len(few)
        others = [
            f"it disagrees with {len(disagrees)}" if disagrees else "",
            f"{count(len(few), 'has', 'have')} too few samples to tell" if few else "",
            f"{count(uncovered, 'is', 'are')} not modelled" if uncovered else "",
        ]
        share = f"{len(agrees)} of {count(len(entries), f'{kind} scenario')}"
        yield Finding(
            "caution" if disagrees or not agrees else "fact" if any(others) else "good",
            "; ".join(filter(None, [f"The calibrated model agrees with {share}", *others])) + ".",
            text,
            [f"{c.label}, {e.scenario}: {e.models['calibrated'].reason}" for c, e in disagrees],
        )
    agrees, disagrees = (_judged(everything, "paper", v) for v in ("agrees", "disagrees"))
    if agrees or disagrees:
        failovers = any(entry.scenario.endswith(":leader") for _, entry in disagrees)
        yield Finding(
            "fact",
            f"The paper's model agrees with {len(agrees)} of {count(len(everything), 'scenario')}, "
            f"and disagrees with {len(disagrees)}.",
            "Its election timers are exponential, and real ones are bounded." if failovers else "",
        )


def _downtime(runs: Sequence[ReportedRun]) -> Iterator[Finding]:
    details, own_setup, assumed, models = [], [], [], set()
    for run in runs:
        entries = run.comparison.availability if run.comparison else []
        for case in run.cases:
            parts = []
            for entry in (entry for entry in entries if entry.case == case.record.name):
                calibrated = entry.unavailability.get("calibrated")
                share = entry.unavailability.get("paper") if calibrated is None else calibrated
                if share is None:
                    continue
                models.add("the paper's" if calibrated is None else "the calibrated")
                watchdog = "with the watchdog" if entry.watchdog else "without the watchdog"
                parts.append(f"{downtime(share)} ({nines(share)} nines) {watchdog}")
                if entry.watchdog == case.record.setup.watchdog:
                    own_setup.append(share)
                    assumed += [_with_value(name, run) for name in entry.assumed]
            if parts:
                details.append(f"{case.label}: {', '.join(parts)}.")
    if own_setup:
        ends = dict.fromkeys(downtime(share) for share in (min(own_setup), max(own_setup)))
        basis = f"it assumes {listed(assumed, 12)}" if assumed else "its inputs were all measured"
        yield Finding(
            "fact",
            f"The model expects {' to '.join(ends)} of downtime a year.",
            sentence(
                f"this is {listed(sorted(models))} model, not a measurement. It takes the failures "
                f"of replicas as independent, and {basis}"
            ),
            details,
        )


def _with_value(name: str, run: ReportedRun) -> str:
    parameter = run.parameters.get("paper", {}).get(name.removeprefix("paper."))
    words = name.removeprefix("paper.").replace("_", " ").replace("mttf", "MTTF")
    if parameter and parameter.unit == "ms" and isinstance(parameter.value, int | float):
        return f"{words} {duration(parameter.value)}"
    return words


def _warnings(runs: Sequence[ReportedRun]) -> Iterator[Finding]:
    details = [
        f"{run.label}: {message}" if len(runs) > 1 else message
        for run in runs
        for message in (run.comparison.warnings if run.comparison else [])
    ]
    if details:
        yield Finding("caution", "The analysis has reservations.", details=details)
