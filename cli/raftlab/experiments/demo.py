"""The demo's story: calibrate, predict a cluster that has not run, run it, compare, and plan."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from raftlab import wording
from raftlab.experiments.planning import plan_into
from raftlab.experiments.predicting import predict_file
from raftlab.report.page import write_report
from raftlab.report.plan_page import PAGE
from raftlab.summary import plans
from raftlab.summary.names import cluster_in_words
from raftlab.summary.trust import headline, verdict_in_words
from raftlab.terminal.cases import CasePrinter
from raftlab.terminal.comparison import print_verdicts
from raftlab.terminal.console import echo, progress, say
from raftlab_fitting import fit_run
from raftlab_fitting.analysis import analyse
from raftlab_fitting.comparison.evidence import with_evidence
from raftlab_fitting.comparison.trust import Trust
from raftlab_fitting.parameter_file.provenance import REFUTED
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.request import PlanRequest, space_without_a_file
from raftlab_fitting.planning.search import Solver
from raftlab_fitting.results import Comparison
from raftlab_records.errors import RaftlabError
from raftlab_records.formats.rows import STEADY, Repair
from raftlab_records.formats.run import Run
from raftlab_records.progress import silent
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.runner.campaign import Campaign, load_campaign

_CALIBRATION, _PREDICTION = (
    Path(__file__).with_name(f"demo-{name}.toml") for name in ("calibration", "prediction")
)
_GOALS = Goals(deadline_ms=1000, probability=0.99)


class Demo:
    def __init__(self, quiet: bool) -> None:
        first, second = load_campaign(_CALIBRATION), load_campaign(_PREDICTION)
        points = [first.points[0], replace(second.points[0], number=1)]
        source = {"calibration": first.source, "prediction": second.source}
        self.campaign, self.conclusion = Campaign(first.name, source, points), ""
        self._calibrated_on, self._quiet = [points[0].name], quiet

    def before_case(self, run: Run, point: Point) -> None:
        if self._quiet:
            return
        cluster = cluster_in_words(run.manifest.cases[point.number].setup)
        if not point.number:
            say(f"1. Calibrate on {cluster}.", style="bold")
            return
        CasePrinter(run).print_outcome(run.manifest.cases[0])
        say(repairs_in_words(run), 2)
        say(f"\n2. Predict {cluster}.", style="bold")
        try:
            self._predict(run)
        except RaftlabError as error:
            say(f"There is no prediction: {error}", 2)
        say("\n3. Run that cluster, and kill its leader again and again.", style="bold")

    def _predict(self, run: Run) -> None:
        parameters = fit_run(run, cases=self._calibrated_on).parameters
        steady, failover = predict_file(_PREDICTION, parameters).cases
        if not (steady.latency_ms and failover.outage_ms):
            declined = failover if steady.latency_ms else steady
            raise RaftlabError(f"{declined.not_modelled}. {declined.to_settle}")
        write, median, p90 = map(
            wording.duration,
            (steady.latency_ms["p50"], failover.outage_ms["p50"], failover.outage_ms["p90"]),
        )
        say(
            f"A write should take {write}. When the leader dies, half of the outages should end "
            f"within {median}, and nine in ten within {p90}.",
            2,
        )

    def compare_and_plan(self, run: Run) -> Path:
        """Returns the report's path."""
        folder = run.path / "plan"
        with progress(silent) as show:
            comparison = analyse(run, cases=self._calibrated_on, progress=show)
            report = write_report(run, progress=show)
            space_for = partial(
                space_without_a_file, with_evidence(run.path), PlanRequest(raft="pysyncobj")
            )
            plan = plan_into(folder, space_for, _GOALS, Solver(show))
        self.conclusion = conclusion(comparison)
        if self._quiet:
            return report
        held_out = run.manifest.cases[1]
        CasePrinter(run).print_outcome(held_out)
        say("\n4. Compare.", style="bold")
        say(self.conclusion, 2)
        print_verdicts([entry for entry in comparison.cases if entry.held_out], held_out.flags)
        if words := analytic_in_words(comparison):
            say(f"\n{words}", 2)
        say(f"\n5. Plan for {plans.goals(plan)}.", style="bold")
        for sentence in filter(None, [plans.headline(plan), *plan.reasons, plan.to_settle]):
            say(sentence, 2)
        echo(f"\nPlan: {folder / PAGE}")
        return report


def repairs_in_words(run: Run) -> str:
    """Only repairs that were seen to end count."""
    done = (row for row in run.rows(Repair) if not row.censored)
    kinds = Counter(row.kind for row in done if row.repaired_by == "watchdog")
    return (
        f"The watchdog repaired {wording.count(kinds['bundle'], 'stopped bundle')} and "
        f"{wording.count(kinds['process'], 'killed process', 'killed processes')}."
    )


@dataclass(frozen=True)
class Match:
    """A quantile of the held-out run, and the analytic model's."""

    name: str
    analytic_ms: float
    measured_ms: float

    @property
    def error(self) -> float:
        return self.analytic_ms / self.measured_ms - 1

    def __str__(self) -> str:
        analytic, measured = map(wording.duration, (self.analytic_ms, self.measured_ms))
        return f"{self.name} {analytic} for {measured} measured ({wording.change(self.error)})"


def matches(comparison: Comparison) -> Iterator[Match]:
    for entry in (entry for entry in comparison.cases if entry.held_out):
        names = {"p50": "median outage", "p90": "p90 outage"}
        for level, name in ({"p50": "median write"} if entry.scenario == STEADY else names).items():
            analytic, measured = (entry.quantiles_ms[of][level] for of in ("analytic", "measured"))
            if analytic and measured:
                yield Match(name, analytic, measured)


def analytic_in_words(comparison: Comparison) -> str:
    """Empty if the analytic model gave no figure for the held-out run."""
    if not (found := list(matches(comparison))):
        return ""
    held_out = (entry for entry in comparison.cases if entry.held_out)
    verdicts = (f"{e.scenario} {verdict_in_words(e.models['analytic'])}" for e in held_out)
    return (
        f"The analytic model is a SAN, solved as a CTMC: {'; '.join(map(str, found))}. "
        f"Its verdicts: {'; '.join(verdicts)}."
    )


def conclusion(comparison: Comparison) -> str:
    """A calibration that cannot be trusted leaves the prediction in doubt too."""
    held_out = Trust([entry for entry in comparison.cases if entry.held_out])
    if not held_out.entries:
        return "raftlab cannot tell whether the prediction holds: the second cluster did not run."
    if comparison.refuted:
        return " ".join([REFUTED, *comparison.refuted])
    in_doubt = Trust(comparison.cases).with_verdict("cannot tell")
    if in_doubt and not held_out.with_verdict("disagrees"):
        return (
            "raftlab cannot tell whether the prediction holds: a measurement above is in doubt. "
            "If this machine is busy, run the demo again when it is idle."
        )
    return headline(held_out)
