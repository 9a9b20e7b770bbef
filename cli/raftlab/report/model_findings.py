"""What the models make of a run, in plain words: agreement, downtime and reservations."""

from collections import Counter
from collections.abc import Iterator, Sequence

from raftlab.report.finding import Finding, Tone
from raftlab.report.run_data import ReportedCase, ReportedRun
from raftlab.summary.names import renamed, short_names
from raftlab.summary.trust import explanation, headline, verdict_in_words
from raftlab.wording import count, downtime_ends, downtime_of, duration, listed, sentence
from raftlab_fitting.comparison.trust import Trust
from raftlab_fitting.parameter_file.provenance import REFUTED
from raftlab_fitting.parameter_file.words import in_words
from raftlab_fitting.results import Model, ScenarioComparison


def model_findings(runs: Sequence[ReportedRun]) -> list[Finding]:
    cases = [case for run in runs for case in run.cases]
    refuted = [each for run in runs if run.comparison for each in run.comparison.refuted]
    first = [Finding("bad", REFUTED, details=list(dict.fromkeys(refuted)))] if refuted else []
    return [*first, *_agreement(cases), *_downtime(runs), *_warnings(runs)]


def _agreement(cases: list[ReportedCase]) -> Iterator[Finding]:
    everything = [(case, entry) for case in cases for entry in case.scenarios]
    if not everything:
        return
    trust = Trust.foremost([entry for _, entry in everything])
    entries = [(case, entry) for case, entry in everything if entry.held_out == trust.held_out]
    names = listed(case.label for case, _ in entries) if len(cases) > 1 else "this run"
    text = f"The parameters were fitted on {names}, so this shows a fit, not a prediction."
    if trust.held_out:
        text = f"No row of {names} went into the parameters, so this tests a prediction."
    details = [_verdict(case, entry) for case, entry in entries]
    if fitted := [entry for _, entry in everything if entry.held_out != trust.held_out]:
        details.append(headline(Trust(fitted)))
    details += _analytic([entry for _, entry in entries])
    papers = Counter(entry.models["paper"].verdict for _, entry in everything)
    if papers["agrees"] or papers["disagrees"]:
        details.append(
            f"The paper's model agrees with {papers['agrees']} of "
            f"{count(len(everything), 'scenario')}, and disagrees with {papers['disagrees']}."
        )
    tone: Tone = "good" if len(trust.holding) == len(entries) else "fact"
    if trust.with_verdict("disagrees") or not trust.holding:
        tone = "caution"
    yield Finding(tone, headline(trust), text, details)


def _analytic(entries: list[ScenarioComparison]) -> Iterator[str]:
    judged = [entry.models["analytic"] for entry in entries if "analytic" in entry.models]
    if any(each.verdict != "not modelled" for each in judged):
        verdicts = Counter(map(verdict_in_words, judged))
        counts = "; ".join(f"{words} in {number}" for words, number in verdicts.items())
        yield f"The analytic model, of {count(len(entries), 'scenario')}: {counts}."


def _verdict(case: ReportedCase, entry: ScenarioComparison) -> str:
    judgement = entry.models["calibrated"]
    words = f"{verdict_in_words(judgement)}. {explanation(judgement, case.record.flags)}"
    if judgement.verdict == "not modelled":
        words = judgement.reason
    return f"{case.prefix}{entry.scenario}: {words.rstrip()}"


def _downtime(runs: Sequence[ReportedRun]) -> Iterator[Finding]:
    own_setup: list[float] = []
    details, assumed, models = [], [], set()
    for run in runs:
        entries = run.comparison.availability if run.comparison else []
        for case in run.cases:
            parts = []
            for entry in (entry for entry in entries if entry.case == case.record.name):
                model: Model = "calibrated" if "calibrated" in entry.intervals else "paper"
                if model not in entry.intervals:
                    continue
                models.add("the paper's model" if model == "paper" else "the simulator")
                watchdog = "with the watchdog" if entry.watchdog else "without the watchdog"
                parts.append(f"{downtime_of(entry, model)} {watchdog}")
                if entry.watchdog == case.record.setup.watchdog:
                    own_setup += entry.intervals[model]
                    assumed += [_with_value(name, run) for name in entry.assumed]
            if parts:
                details.append(case.says(", ".join(parts)))
    logs = [run.comparison.incident_log for run in runs if run.comparison]
    details += dict.fromkeys(log.summary for log in logs if log)
    refuted = any(log.refutes_model for log in logs if log)
    if own_setup:
        ends = downtime_ends((min(own_setup), max(own_setup)))
        basis = (
            f"it assumes {listed(assumed, len(assumed))}"
            if assumed
            else "its inputs were all measured"
        )
        yield Finding(
            "bad" if refuted else "fact",
            f"The model expects {ends} of downtime a year"
            + (", but the incident log refutes it." if refuted else "."),
            "That is no measurement" + (", and it rests on assumptions." if assumed else "."),
            [
                *details,
                sentence(
                    f"this is by {listed(sorted(models))}. It takes the failures of replicas as "
                    f"independent, and {basis}"
                ),
            ],
        )


def _with_value(name: str, run: ReportedRun) -> str:
    parameter = run.parameters.get("paper", {}).get(name.removeprefix("paper."))
    words = in_words(name)
    if parameter and parameter.unit == "ms" and isinstance(parameter.value, int | float):
        return f"{words} ({duration(parameter.value)})"
    return words


def _warnings(runs: Sequence[ReportedRun]) -> Iterator[Finding]:
    runs_with: dict[str, list[str]] = {}
    for run in runs:
        for message in run.comparison.warnings if run.comparison else []:
            runs_with.setdefault(renamed(message, short_names(run.run)), []).append(run.label)
    details = [
        message if len(labels) == len(runs) else f"{listed(labels)}: {message}"
        for message, labels in runs_with.items()
    ]
    if len(details) == 1:
        yield Finding("caution", "", details[0])
    elif details:
        yield Finding("caution", "", f"The analysis has {len(details)} reservations.", details)
