"""Durations in the lines of a log: of a known service, by the user's pattern, or of any text."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, pairwise
from pathlib import Path

from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.numbers import header_unit, is_quantity
from raftlab_fitting.inputs.outputs.found import DURATION, Found, Message, Series, StallKind
from raftlab_fitting.inputs.outputs.jvm import find_pauses
from raftlab_fitting.inputs.outputs.log_span import STAMPED, log_span_ms
from raftlab_fitting.inputs.outputs.ovsdb import by_version
from raftlab_fitting.inputs.outputs.services import SETTING, find_service_messages
from raftlab_fitting.inputs.samples import Sample
from raftlab_fitting.inputs.samples.evidence import names_a_duration
from raftlab_fitting.inputs.samples.quantities import read_quantities, why_unusable
from raftlab_fitting.inputs.samples.series import choose_series, listed
from raftlab_fitting.inputs.sheets import Sheet, is_value
from raftlab_fitting.inputs.table import Table
from raftlab_fitting.inputs.unpack import MAX_VALUES, refuse_many
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import Cause

_HEAD = 20_000
_ANY_DURATION = re.compile(rf"(?<![\w.<>/+-])(?<!\d[,:])(?:{DURATION})(?!/)")
_WORD = re.compile(r"(?<![\w.-])[^\W\d_]{2,}(?:[_-][^\W\d_]+)*(?!\w)")
_SENTENCE = re.compile(r"[^\W\d_]{2}:? [^\W\d_]{2}|\w=\S{1,300} \w+=")
_UNIT_AFTER = re.compile(r" ?(?:[nuµμm]?s(?:ecs?)?|(?:nano|micro|milli)?seconds?|min)\b")
_UNIT = re.compile(r"\d ?(?:[nuµμm]?s|mi|nano|hour)")  # far quicker to count than _ANY_DURATION
_DROPPED = re.compile(r"Dropped \d+ log messages|Suppressed \d+ messages|rate-limiting")
_BEFORE_UPTIME = re.compile(r"(\[\S*)?\[")
_SETTING_AFTER = re.compile(r" (timeout|interval|limit|before|ago|remaining|left)\b")
_ANNOUNCED = re.compile(r"(?i)(?<!ed)(?<!done) in$| after$|\b(waiting|sleeping|will)\b")
_NUMBER_WITH_COMMA = re.compile(r"([a-z:][ =]\d{1,3}),(?=\d)")
_MOST_SERIES = 10_000


@dataclass(frozen=True)
class LoggedStalls:
    """The stalls of one replica, as its log shows them."""

    sample: Sample
    kind: StallKind
    span_ms: float | None  # None if its lines have no timestamps
    only_stalls: bool  # the log was filtered down to them, so it starts and ends with one

    @property
    def lengths_ms(self) -> list[float]:
        return [value * UNIT_MS[self.sample.unit] for value in self.sample.values]


def as_stalls(found: Sample | LoggedStalls, cause: Cause, text: str) -> LoggedStalls:
    """Durations that the user calls stalls. Shorter ones than the shortest may have gone unseen."""
    if isinstance(found, LoggedStalls):
        return replace(found, kind=replace(found.kind, cause=cause))
    shortest = min(found.values or [each.low for each in found.bins if each.size], default=0)
    kind = StallKind(cause, None, shortest * UNIT_MS[found.unit])
    # A histogram's timestamps do not say since when it has counted.
    span_ms = None if found.bins else log_span_ms(text)
    stamped = sum(1 for line in text.split("\n") if STAMPED.match(line))
    return LoggedStalls(found, kind, span_ms, stamped <= found.size)


def _head_lines(text: str) -> list[str]:
    return [line for line in text[:_HEAD].split("\n") if line.strip()][:100]


def has_a_header(text: str, names: tuple[str, ...]) -> bool:
    """Whether the text starts as a table with a column of durations, or with one of `names`."""
    lines = _head_lines(text)
    for line, below in pairwise(lines[:7]):
        if line.lstrip()[0] in "{[" or STAMPED.match(line):
            return False
        for separator in ",;\t| ":
            cells = [cell.strip(' "') for cell in line.split(separator) if cell.strip(' "')]
            width = len([cell for cell in below.split(separator) if cell])
            if len(cells) < 2 or any(is_value(c) or re.search(r"=\d", c) for c in cells):
                continue
            fits = width - len(cells) in (0, 1) if separator == " " else width > 1
            if fits and any(
                header_unit(c) or names_a_duration(c) or c.lower() in names for c in cells
            ):
                return True
    return False


def is_text_log(text: str) -> bool:
    """Whether most lines are sentences with a timestamp, and no rows of a table."""
    lines = _head_lines(text)
    stamped = [line for line in lines if STAMPED.match(line) and _SENTENCE.search(line)]
    if 3 * len(stamped) <= len(lines) or lines[0].lstrip()[0] == "{":
        return False
    for separator in ",;\t":
        rows = [_NUMBER_WITH_COMMA.sub(r"\1.", line).split(separator) for line in stamped]
        if len({len(row) for row in rows}) == 1 and all(any(map(is_quantity, r)) for r in rows):
            return False
    return True


def is_prose(text: str) -> bool:
    """Whether most lines are sentences or `Name: value`, and not rows or JSON."""
    lines = _head_lines(text)
    if not lines or text.lstrip()[0] in "{[":
        return False
    separated = any(all(mark in line for line in lines[-5:]) for mark in ",;\t")
    prose = sum(bool(_SENTENCE.search(line) or re.search(r"\w: |[a-z] \d", line)) for line in lines)
    return 2 * prose > len(lines) > 1 and not separated


def read_known_log(
    text: str, path: Path, hints: Hints, column: str | None, for_stalls: bool
) -> Sample | LoggedStalls | None:
    """The durations of etcd, ovsdb, a JVM or a JSON log; None if the text is none of these."""
    remarks = Remarks()
    found = find_service_messages(text).named() | find_pauses(text, remarks).named()
    found = by_version(found, text, path, hints.ovsdb_version, for_stalls)
    if column is not None:
        found = {name: own for name, own in found.items() if own.message.key == column}
    if for_stalls and not hints.series:
        found = {name: own for name, own in found.items() if own.message.stalls} or found
    return _chosen(found, text, path, hints, remarks) if found else None


def read_any_log(text: str, path: Path, hints: Hints, least: int = 1) -> Sample | None:
    """The durations that stand with a unit in the lines, grouped by the words around them.

    Returns None unless some series has `least` values.
    """
    refuse_many(sum(1 for _ in islice(_UNIT.finditer(text), MAX_VALUES + 1)), "durations", path)
    found = Found()
    messages: set[str] = set()
    for line, content in enumerate(text.split("\n"), start=1):
        for match in _ANY_DURATION.finditer(content[:4096]):
            start, end = match.span()
            if _BEFORE_UPTIME.fullmatch(content, 0, start) and STAMPED.match(content[: end + 1]):
                continue
            before = tuple(_WORD.findall(content[max(0, start - 60) : start])[-3:])
            message = _message(before, bool(_SETTING_AFTER.match(content, end)))
            if len(messages) < _MOST_SERIES or message.name in messages:
                messages.add(message.name)
                found.add(message, line, match[0], content)
    named = {name: own for name, own in found.named().items() if len(own.cells) >= least}
    # A value that never changes is a setting, as in "expected less than 1s".
    varying = {name: own for name, own in named.items() if len(set(own.cells)) > 1}
    named = named if hints.series else varying or named
    if not named:
        return None
    sample = _chosen(named, text, path, hints, Remarks())
    assert isinstance(sample, Sample)
    sample.remarks.notes.append(
        "This is no log that raftlab knows. Check that these are the durations you mean, or take "
        "others with --pattern."
    )
    return sample


@lru_cache(maxsize=4096)
def _message(before: tuple[str, ...], setting_after: bool) -> Message:
    name = " ".join(before) or "duration"
    doubtful = setting_after or SETTING.search(name) or _ANNOUNCED.search(name)
    return Message(name, doubtful=bool(doubtful))


def read_by_pattern(text: str, path: Path, hints: Hints) -> Sample:
    try:
        pattern = re.compile(hints.pattern or "")
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"--pattern is not a regular expression: {error}.") from None
    group: str | int = "value" if "value" in pattern.groupindex else 1
    if pattern.groups != 1 and group == 1:
        raise InputError(
            "--pattern needs one group around the duration, as in 'took (\\S+)'. Among several "
            "groups, name it: (?P<value>...)."
        )
    series = Series(Message(f"/{pattern.pattern}/"))
    for line, content in enumerate(text.split("\n"), start=1):
        for match in pattern.finditer(content):
            if match[group] is not None:
                _refuse_part_of_a_number(match, group, f"{path}, line {line}")
                cell = match[group].strip(" \"'()[],;").removesuffix(".")
                unit = _UNIT_AFTER.match(content, match.end(group)) if cell[-1:].isdigit() else None
                series.lines.append(line)
                series.cells.append(cell + (unit[0] if unit else ""))
                refuse_many(len(series.cells), "durations", path)
    if not series.cells:
        raise InputError(f"{path}: no line matches --pattern {pattern.pattern!r}.")
    return _sample(series.message.name, series, path, hints, Remarks())


def _refuse_part_of_a_number(match: re.Match[str], group: str | int, where: str) -> None:
    start, end = match.span(group)
    before, after = match.string[max(0, start - 2) : start], match.string[end : end + 2]
    cut_start = match[group][:1].isdigit() and re.search(r"\d[.hm]?$", before)
    cut_end = match[group][-1:].isdigit() and re.match(r"[.hm]?\d", after)
    if cut_start or cut_end:
        around = match.string[max(0, start - 12) : end + 12]
        raise InputError(
            f"{where}: --pattern takes {match[group]!r:.40}, which is only a part of the duration "
            f"in {around!r:.80}. A group such as (\\S+) takes all of it."
        )


def _chosen(
    found: dict[str, Series], text: str, path: Path, hints: Hints, remarks: Remarks
) -> Sample | LoggedStalls:
    """The series that --series asks for, or else the log's usual or only one."""
    sizes = dict(Counter({name: len(own.cells) for name, own in found.items()}).most_common())
    usual = [name for name in sizes if found[name].message.usual]
    names = usual if len(usual) == 1 and not hints.series else None
    names = names or choose_series(sizes, hints.series, path)
    series = found[names[0]]
    if series.message.doubtful and not hints.series:
        raise InputError(
            f"{path}: its only durations follow the words {listed(sizes)}, and may be settings. If "
            "they were measured, choose them with --series."
        )
    if not hints.series and len(sizes) > 1:
        others = {name: size for name, size in sizes.items() if name not in names}
        remarks.notes.append(f"The log also has, for --series: {listed(others)}.")
    if len(names) > 1:
        rows = sorted(r for n in names for r in zip(found[n].lines, found[n].cells, strict=True))
        series = Series(Message(""), [line for line, _ in rows], [cell for _, cell in rows])
    message = series.message
    remarks.notes += filter(None, [message.caveat, message.stalls.caveat if message.stalls else ""])
    sample = _sample(", ".join(names), series, path, hints, remarks)
    if message.stalls is None:
        return sample
    if _DROPPED.search(text):
        remarks.notes.append("The log says that messages were dropped, so stalls may be missing.")
    filled = sum(1 for line in text.split("\n") if line.strip())
    return LoggedStalls(sample, message.stalls, log_span_ms(text), filled == len(series.lines))


def _sample(name: str, series: Series, path: Path, hints: Hints, remarks: Remarks) -> Sample:
    # The durations are read like the cells of a table with one nameless column.
    table = Table(Sheet(path, lambda: iter(())), [""], [], 0, remarks)
    cells = series.cells
    bare = any(text[-1:].isdigit() and ":" not in text for text in cells)
    if bare and not hints.unit:
        raise InputError(f"{path}: the durations of {name} have no unit. Pass --unit.")
    if not hints.unit and not any(":" in text for text in cells):
        hints = replace(hints, unit="ms")
    unit, numbers = read_quantities(table, 0, series.lines, cells, hints)
    lines, values = [], []
    for line, text, number in zip(series.lines, series.cells, numbers, strict=True):
        if number is not None and number > 0:
            lines.append(line)
            values.append(number)
        else:
            remarks.leave_out(why_unusable(number, text), line, text)
    if not values:
        raise InputError(
            f"{path}: '{name}' holds no usable duration. {' '.join(remarks.messages())}"
        )
    what = f"'{name}' from the log, such as {series.cells[series.lines.index(lines[0])]}"
    remarks.origin = Origin.of(what, "--unit" if bare else "the lines", lines)
    return Sample(name, unit, values, [False] * len(values), remarks)
