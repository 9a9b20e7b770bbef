"""What the models make of a run, in plain words: agreement, downtime and reservations."""

from collections.abc import Iterator, Sequence

from raftlab.report.finding import Finding
from raftlab.report.run_data import ReportedCase, ReportedRun
from raftlab.wording import count, downtime, duration, listed, nines, sampling, sentence
from raftlab_fitting.comparison.judging import FACE_VALUE
from raftlab_fitting.results import Model, ScenarioComparison


def model_findings(runs: Sequence[ReportedRun]) -> list[Finding]:
    cases = [case for run in runs for case in run.cases]
    return [*_agreement(cases), *_downtime(runs), *_warnings(runs)]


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
        agrees, disagrees, few, doubted = (
            _judged(entries, "calibrated", verdict)
            for verdict in ("agrees", "disagrees", "too few samples", "cannot tell")
        )
        partly = [(c, e) for c, e in few if e.models["calibrated"].agrees_up_to]
        judged, kind = len(agrees) + len(disagrees), sampling(held_out)
        names = listed(case.label for case, _ in entries)
        text = (
            f"No row of {names} went into the parameters, so this tests a prediction."
            if held_out
            else f"The parameters were fitted on {names}, so this shows a fit, not a prediction."
        )
        uncovered = len(entries) - judged - len(few) - len(doubted)
        others = [
            f"it disagrees with {len(disagrees)}" if disagrees else "",
            f"{count(len(few), 'has', 'have')} too few samples to tell" if few else "",
            f"{len(doubted)} cannot be judged" if doubted else "",
            f"{count(uncovered, 'is', 'are')} not modelled" if uncovered else "",
        ]
        share = f"{len(agrees)} of {count(len(entries), f'{kind} scenario')}"
        yield Finding(
            "caution" if disagrees or not agrees else "fact" if any(others) else "good",
            "; ".join(filter(None, [f"The calibrated model agrees with {share}", *others])) + ".",
            text,
            [
                f"{c.label}, {e.scenario}: {e.models['calibrated'].reason.partition(FACE_VALUE)[0]}"
                for c, e in disagrees + doubted
            ]
            + [
                f"{c.label}, {e.scenario}: it holds up to {e.models['calibrated'].agrees_up_to}."
                for c, e in partly
            ],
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
    logs = [run.comparison.incident_log for run in runs if run.comparison]
    details += dict.fromkeys(log.summary for log in logs if log)
    refuted = any(log.refutes_model for log in logs if log)
    if own_setup:
        ends = dict.fromkeys(downtime(share) for share in (min(own_setup), max(own_setup)))
        basis = (
            f"it assumes {listed(assumed, len(assumed))}"
            if assumed
            else "its inputs were all measured"
        )
        yield Finding(
            "bad" if refuted else "fact",
            f"The model expects {' to '.join(ends)} of downtime a year"
            + (", but the incident log refutes it." if refuted else "."),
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
