"""Checks that a run directory keeps every row and finished case that it has ever held."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from raftlab_records.errors import InputError
from raftlab_records.formats.rows import TABLES, Fault, Repair, Write
from raftlab_records.formats.run import MANIFEST, Run
from raftlab_records.formats.tables import read_rows


class StoredRows:
    def __init__(self, out: Path) -> None:
        self.out = out
        self._rows: dict[type, list[Any]] = {row: [] for row in TABLES}
        self._finished: set[str] = set()

    @property
    def count(self) -> int:
        return sum(map(len, self._rows.values()))

    def losses(self) -> list[str]:
        """What is gone, changed or unreadable since the last look."""
        if not (self.out / MANIFEST).exists():
            return ["the manifest is gone"] if self.count else []
        try:
            run = Run.open(self.out)
            now = {
                row: list(map(_as_appended, read_rows(run.table_path(row), row))) for row in TABLES
            }
        except InputError as error:
            return [str(error)]
        lost = [
            f"{TABLES[row]} lost or changed rows"
            for row, before in self._rows.items()
            if now[row][: len(before)] != before
        ]
        finished = {case.name for case in run.cases if case.status == "complete"}
        lost += [f"{name} is no longer complete" for name in self._finished - finished]
        self._rows, self._finished = now, finished
        return lost

    def flaws_when_finished(self, cases: int, steady_writes: int, faults: int) -> list[str]:
        """The counts are those that the experiment asks for; the last two in each case."""
        flaws = self.losses()
        run = Run.open(self.out)
        verdicts = [case.verdict for case in run.cases]
        if run.manifest.status != "complete" or verdicts != ["valid"] * cases:
            flaws.append(f"the run is {run.manifest.status}, with the verdicts {verdicts}")
        for case in run.cases:
            own = {
                kind: [r for r in rows if r.case == case.name] for kind, rows in self._rows.items()
            }
            steady = sum(write.scenario == "steady" for write in own[Write])
            if (steady, len(own[Fault]), len(own[Repair])) != (steady_writes, faults, faults):
                flaws.append(f"{case.name} has the wrong number of rows")
        torn = (n for n in TABLES.values() if not (self.out / n).read_bytes().endswith(b"\n"))
        drafts = (path.name for path in self.out.rglob(".*.tmp"))
        return (
            flaws
            + [f"{name} ends in a torn row" for name in torn]
            + [f"{n} is left" for n in drafts]
        )


def _as_appended(row: Any) -> Any:
    """A repair's last two columns are filled in when its run ends."""
    return replace(row, worst_write_ms=None, elections=None) if isinstance(row, Repair) else row
