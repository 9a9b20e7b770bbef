"""What was run in each case, how it ended, and what its client suffered."""

from raftlab.summary.measured import further_results
from raftlab.summary.names import cluster_in_words, short_names, verdicts_in_words
from raftlab.terminal.console import echo, print_table, say
from raftlab.wording import WAITS_HEADER, waits_row
from raftlab_fitting.parameter_file.words import starvation_once
from raftlab_fitting.runs.waits import waits_of
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.manifest import CaseRecord
from raftlab_records.formats.run import Run

_STYLES = {"valid": "green", "invalid": "bold red", "unknown": "yellow"}


class CasePrinter:
    def __init__(self, run: Run) -> None:
        self._findings, self._waits = findings_of(run), waits_of(run)
        self._results = further_results(run)
        self.names = short_names(run)
        cases = [case for case in run.manifest.cases if case.status != "superseded"]
        self._verdicts = dict(zip((c.name for c in cases), verdicts_in_words(cases), strict=True))

    def print_case(self, case: CaseRecord) -> None:
        name = self.names[case.name]
        say(f"\n{name}{': ' * bool(name)}{cluster_in_words(case.setup)}", style="bold")
        self.print_outcome(case)

    def print_outcome(self, case: CaseRecord) -> None:
        """Indented, to stand under a heading."""
        if case.status == "pending":
            say("not run", 2, style="yellow")
            return
        unfinished = "" if case.status == "complete" else " The case is incomplete."
        verdict = f"{case.verdict}: {self._verdicts[case.name].rstrip('.')}.{unfinished}"
        say(verdict, 2, style=_STYLES[case.verdict])
        for flag in starvation_once(case.flags):
            say(f"flagged: {flag}", 2, style="yellow")
        for finding in self._findings.get(case.name, []):
            say(f"finding: {finding}", 2, style="yellow")
        if waits := self._waits.get(case.name):
            echo()
            print_table(WAITS_HEADER, map(waits_row, waits))
        for sentence in self._results.get(case.name, []):
            say(sentence, 2)
