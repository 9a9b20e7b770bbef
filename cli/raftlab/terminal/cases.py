"""How each case of a run ended: its verdict, findings and flags, and what its client suffered."""

from raftlab.terminal.console import console, printable, warn
from raftlab.terminal.table import print_table
from raftlab.waits import HEADER, waits_of
from raftlab_records.formats.findings import findings_of
from raftlab_records.formats.manifest import Case
from raftlab_records.formats.run import Run

_STYLES = {"valid": "green", "invalid": "bold red", "unknown": "yellow"}


class CasePrinter:
    def __init__(self, run: Run) -> None:
        self._findings, self._waits = findings_of(run), waits_of(run)

    def print_outcome(self, case: Case) -> None:
        """Indented, to stand under the case's name."""
        output = console()
        if case.status == "pending":
            output.print("  not run", style="yellow")
            return
        unfinished = "" if case.status == "complete" else " The case is incomplete."
        verdict = f"  {case.verdict}: {case.verdict_explanation.rstrip('.')}.{unfinished}"
        output.print(printable(verdict), style=_STYLES[case.verdict])
        for flag in case.flags:
            output.print(printable(f"  flagged: {flag}"), style="yellow")
        self._print_suffering(case)

    def print_measured_only(self, case: Case) -> None:
        console().print(printable(f"{case.name}: {case.verdict}: {case.verdict_explanation}"))
        for flag in case.flags:
            warn(f"{case.name}: {flag}")
        self._print_suffering(case)

    def _print_suffering(self, case: Case) -> None:
        for finding in self._findings.get(case.name, []):
            console().print(printable(f"  finding: {finding}"), style="yellow")
        if waits := self._waits.get(case.name):
            print_table(HEADER, (entry.cells for entry in waits))
