"""What a run showed, in plain words. Reasons to distrust it are listed before its figures."""

from collections.abc import Iterator, Sequence

from raftlab.report.difference_findings import difference_findings
from raftlab.report.finding import Finding, Tone
from raftlab.report.model_findings import model_findings
from raftlab.report.run_data import ReportedCase, ReportedRun
from raftlab.summary.names import cluster_in_words, renamed, short_names, verdicts_in_words
from raftlab.summary.next_steps import next_steps
from raftlab.wording import count, duration, listed, wait
from raftlab_fitting.comparison.doubts import cause_of
from raftlab_fitting.results import ScenarioComparison
from raftlab_fitting.runs.waits import ScenarioWaits, Wait
from raftlab_records.formats.rows import STEADY, of_reads
from raftlab_records.settings import validate
from raftlab_testbed.experiment.requirements import unmet
from raftlab_testbed.experiment.settings import Requirements

_CLUSTERS_DESCRIBED = 2


def findings(runs: Sequence[ReportedRun]) -> dict[str, list[Finding]]:
    """By the question that they answer."""
    cases, several = [case for run in runs for case in run.cases], len(runs) > 1
    steps = (step for run in runs for step in next_steps(run.run, run.comparison))
    found = {
        "Did the change help": list(difference_findings(*runs)) if len(runs) == 2 else [],
        "What was run": [
            *_clusters(cases),
            *_verdict(cases),
            *(finding for run in runs for finding in _completeness(run, several)),
            *_flags(cases),
        ],
        "What the client suffered": [
            *(finding for run in runs for finding in _requirements(run, several)),
            *_failover(cases),
            *_speed(cases, STEADY, "write"),
            *_speed(cases, of_reads(STEADY), "read"),
            *_further_results(cases),
            *_misbehaviour(cases),
            *_unanswered(cases),
            *_censored(cases),
        ],
        "Can the model be trusted here": model_findings(runs),
        "What to do next": [Finding("fact", "", step) for step in dict.fromkeys(steps)],
    }
    return {question: answers for question, answers in found.items() if answers}


def _clusters(cases: list[ReportedCase]) -> Iterator[Finding]:
    clusters = list(dict.fromkeys(cluster_in_words(case.record.setup) for case in cases))
    scenarios = listed(each.name for case in cases for each in case.record.scenarios)
    faults = f" Faults: {scenarios}." if scenarios else ""
    if len(clusters) > _CLUSTERS_DESCRIBED:
        details = [case.says(cluster_in_words(case.record.setup)) for case in cases]
        systems = listed(case.record.setup.raft for case in cases)
        yield Finding("fact", "", f"{count(len(cases), 'case')} of {systems}.{faults}", details)
    elif clusters:
        yield Finding("fact", "", f"{'; and '.join(clusters)}.{faults}")


def _verdict(cases: list[ReportedCase]) -> Iterator[Finding]:
    def reasons(verdict: str) -> list[str]:
        return [c.says(c.record.verdict_reason) for c in cases if c.record.verdict == verdict]

    if invalid := reasons("invalid"):
        headline = "Invalid: the replicas do not all hold what was acknowledged."
        if all(c.record.contradiction for c in cases if c.record.verdict == "invalid"):
            headline = "Invalid: reads contradict the writes."
        yield Finding("bad", headline, details=invalid)
    if unknown := reasons("unknown"):
        headline = "Verdict unknown: it could not be checked that no write was lost."
        yield Finding("caution", headline, details=unknown)
    if cases and not invalid and not unknown:
        acknowledged = sum(int(c.outcomes["ok"].sum()) for c in cases)
        faults = sum(len(c.history.faults) for c in cases)
        cuts = sum(c.record.power_cuts.of_all for c in cases if c.record.power_cuts)
        yield Finding(
            "good",
            "Valid: no acknowledged write was lost.",
            f"All {acknowledged:,} were checked against the replicas, in "
            f"{count(len(cases), 'case')} with {count(faults, 'fault') if faults else 'no fault'} "
            "injected." + f" All replicas lost power at once {count(cuts, 'time')}." * bool(cuts),
            list(map(ReportedCase.says, cases, verdicts_in_words(c.record for c in cases))),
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
        [renamed(problem, short_names(run.run)) for problem in problems],
    )


def _flags(cases: list[ReportedCase]) -> Iterator[Finding]:
    if flagged := [c for c in cases if c.record.flags]:
        yield Finding(
            "caution",
            f"Distrust the timings{f' of {listed(c.label for c in flagged)}' * (len(cases) > 1)}.",
            f"That is because of {listed(cause_of(f) for c in flagged for f in c.record.flags)}.",
            details=[c.says(flag) for c in flagged for flag in c.record.flags],
        )


def _unanswered(cases: list[ReportedCase]) -> Iterator[Finding]:
    totals = [(c, int(c.outcomes["failed"].sum()), int(c.outcomes["unknown"].sum())) for c in cases]
    if missed := sum(failed + unknown for _, failed, unknown in totals):
        writes = sum(len(c.history.writes) for c in cases)
        yield Finding(
            "caution",
            f"{missed:,} of {count(writes, 'write')} got no acknowledgement.",
            "A failed write was not applied; an unknown one may have been.",
            [c.says(f"{f:,} failed, {u:,} unknown") for c, f, u in totals if f or u],
        )


def _censored(cases: list[ReportedCase]) -> Iterator[Finding]:
    totals = [
        (c.prefix, int(c.history.repairs["censored"].sum()), c.unfinished_faults) for c in cases
    ]
    if unseen := sum(censored + unfinished for _, censored, unfinished in totals):
        yield Finding(
            "caution",
            f"{count(unseen, 'recovery was', 'recoveries were')} not seen to the end.",
            "A censored time counts as a lower bound in every quantile and fit.",
            [
                f"{prefix}{censored:,} censored"
                + (f", {unfinished:,} with no recovery recorded." if unfinished else ".")
                for prefix, censored, unfinished in totals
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


def _speed(cases: list[ReportedCase], scenario: str, operation: str) -> Iterator[Finding]:
    steady = [(c, e) for c in cases for e in c.scenarios if e.scenario == scenario]
    if steady:
        medians = [entry.quantiles_ms["measured"].get("p50") for _, entry in steady]
        yield Finding(
            "fact",
            f"With no fault, the median {operation} takes {_span(medians)}.",
            details=[
                c.says(
                    f"half of {count(e.n, operation)} within {_measured(e, 'p50')}, "
                    + (f"99% within {_measured(e, 'p99')}" if e.n >= 100 else "too few for a p99")
                )
                for c, e in steady
            ],
        )


def _further_results(cases: list[ReportedCase]) -> Iterator[Finding]:
    if sentences := [case.says(sentence) for case in cases for sentence in case.results]:
        yield Finding("fact", "", sentences[-1], sentences[:-1])


def _failover(cases: list[ReportedCase]) -> Iterator[Finding]:
    waits = [(case, entry) for case in cases for entry in case.waits]
    if not waits:
        if cases and all(c.history.faults.empty for c in cases):
            yield Finding(
                "fact", "No fault was injected, so failover and repair were not measured."
            )
        return
    headline = f"The longest that a client waited after a fault is {_longest(waits)}."
    if medians := sorted(entry.median for _, entry in waits if entry.scenario.endswith(":leader")):
        span = " to ".join(dict.fromkeys(map(wait, (medians[0], medians[-1]))))
        headline = f"When the leader fails, the median wait of a client is {span}. {headline}"
    yield Finding(
        "fact",
        headline,
        "",
        [
            f"{case.prefix}{entry.scenario}: median {wait(entry.median)}, the longest of "
            f"{count(entry.trials, 'trial')} {wait(entry.longest)}."
            for case, entry in waits
        ],
    )


def _longest(waits: list[tuple[ReportedCase, ScenarioWaits]]) -> str:
    longest = [entry.longest for _, entry in waits]
    return wait(Wait(max(longest).ms, any(each.censored for each in longest)))


def _misbehaviour(cases: list[ReportedCase]) -> Iterator[Finding]:
    if details := [case.says(finding) for case in cases for finding in case.findings]:
        yield Finding("caution", "The cluster did more than recover.", details=details)
