"""What `raftlab diff` says of two runs, for the top of their report."""

from collections.abc import Iterator

from raftlab.report.finding import Finding, Tone
from raftlab.report.run_data import ReportedRun
from raftlab.terminal.difference import in_words
from raftlab_fitting.difference.diff import diff
from raftlab_records.errors import InputError

_TONES: dict[str, Tone] = {"better": "good", "worse": "bad", "mixed": "caution"}


def difference_findings(a: ReportedRun, b: ReportedRun) -> Iterator[Finding]:
    try:
        difference = diff(a.run, b.run)
    except InputError as error:
        yield Finding("caution", "These runs cannot be compared.", str(error))
        return
    words = in_words(difference)
    first, *more = words.headline
    figures = [
        f"{table.title}. {name}: {before} → {after}, {verdict} ({interval})."
        for table in words.tables
        for name, before, after, _, interval, verdict, _ in table.rows
    ]
    yield Finding(_TONES.get(difference.verdict, "fact"), first, " ".join(more))
    yield Finding("fact", "", f"A is {a.label}, and B is {b.label}. Each figure:", figures)
    if words.settings:
        yield Finding("fact", "", "The settings that differ:", words.settings)
