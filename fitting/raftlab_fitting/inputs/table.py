"""The table in a sheet: its header among titles and notes, and its columns by name."""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from sys import intern

from raftlab_fitting.inputs.hints import Hints, Remarks, line_list
from raftlab_fitting.inputs.numbers import (
    NumberReader,
    clean,
    decimal_marks,
    header_unit,
    is_missing,
    is_quantity,
    name_words,
    only_looks_like_a_unit,
)
from raftlab_fitting.inputs.sheets import HEAD_ROWS, Row, Sheet, is_value
from raftlab_fitting.inputs.unpack import refuse_many
from raftlab_records.errors import InputError, choices

MAX_COLUMNS = 10_000
MAX_ABSENT_CELLS = 50_000_000  # at the ends of rows that are shorter than the header
_FOOTER_ROWS = 8
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?:|max(imum)?|count"
    r"|std ?dev",
    re.IGNORECASE,
)


def folded(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", clean(name).casefold())


def _without_unit(name: str) -> str:
    """A folded name without its unit: `Down Time (min)` is `downtime`."""
    if header_unit(name) is None:
        return folded(name)
    return folded(re.sub(r"[(\[][^()\[\]]*[)\]]|[\s_/,.-][^\W_]+$", "", clean(name), count=1))


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    names: list[str]  # empty texts if it has no header
    head: list[Row]  # the first rows of data
    header_line: int  # data begins below it
    remarks: Remarks
    part: str = "column"  # what its columns were in the file

    @classmethod
    def find(cls, sheet: Sheet, expected: Collection[str] = ()) -> "Table":
        """Locate the header. A row with a name in `expected` is preferred to a title above it."""
        head = list(islice((row for row in sheet.rows() if "".join(row[1]).strip()), HEAD_ROWS))
        if not head:
            raise InputError(f"{sheet.path}: it holds no values.")
        if sheet.keyed:
            return cls(sheet, head[0][1], head[1:], 0, Remarks())
        if len(head) == 1 and sum(map(is_quantity, head[0][1][:3])) > 1:
            return cls._from_one_row(sheet, head[0])
        width = max(len(cells) for _, cells in head)
        refuse_many(width, "columns", sheet.path, MAX_COLUMNS)
        position = _header_position(head, {folded(name) for name in expected})
        if position is None:
            return cls(sheet, [""] * width, head, 0, Remarks())
        line, names = head[position][0], [clean(name).lstrip("# ") for name in head[position][1]]
        data = head[position + 1 :]
        if data and _is_units_row(data[0][1]):
            units = [clean(text).strip("()[]") for text in data[0][1]] + [""] * width
            names = [f"{n} ({u})" if u else n for n, u in zip(names, units, strict=False)]
            line, data = data[0][0], data[1:]
        remarks = Remarks()
        if len(names) == 1 and re.search(r"(?i)\b\d|[!?]$|^-?inf(inity)?$", names[0]):
            remarks.notes.append(f"Line {line}, {names[0]!r:.40}, is taken as the header.")
        if position:
            above = line_list([number for number, _ in head[:position]])
            remarks.notes.append(f"Skipped above the header: {above}.")
        return cls(sheet, names, data, line, remarks)

    @classmethod
    def _from_one_row(cls, sheet: Sheet, row: Row) -> "Table":
        line, cells = row
        label = "" if is_value(cells[0]) or is_missing(cells[0]) else clean(cells[0])
        rows = [(line, [text]) for text in cells[bool(label) :]]
        transposed = Sheet(sheet.path, lambda: iter(rows), typed=sheet.typed)
        return cls(transposed, [label], rows[:HEAD_ROWS], 0, Remarks(), "row")

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def unit(self, column: int) -> str | None:
        """The unit in the column's name. `rtt_min`, or any `min` beside its `max`, has none."""
        name = self.names[column]
        unit = header_unit(name)
        if unit != "min" or not only_looks_like_a_unit(name):
            return unit
        stem = name_words(name).removesuffix("min")
        siblings = {stem + other for other in ("max", "avg", "mean", "median", "average")}
        fast = re.search(r"\b(rtt|latency|lat|ping|jitter)\b", stem)
        return None if fast or siblings & self._worded_names else unit

    @cached_property
    def _worded_names(self) -> set[str]:
        return set(map(name_words, self.names))

    @cached_property
    def _spellings(self) -> dict[int, tuple[str, str, str]]:
        """Each column's name, from the exact one to the loosest."""
        return {i: (clean(n), folded(n), _without_unit(n)) for i, n in enumerate(self.names) if n}

    def named(self, names: Iterable[str]) -> int | None:
        """The column with the first of these names that occurs, with or without its unit."""
        for name in names:
            for level, wanted in enumerate((clean(name), folded(name), folded(name))):
                found = [i for i, own in self._spellings.items() if own[level] == wanted]
                if len(found) > 1:
                    raise InputError(
                        f"{self.sheet.path}: columns {found[0] + 1} and {found[1] + 1} are both "
                        f"called '{name}'. Rename one, or give its number."
                    )
                if found:
                    return found[0]
        return None

    def column(self, name: str) -> int:
        """The column with this name, or with this number counted from 1."""
        found = self.named([name])
        if found is None and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if found is None:
            known = [own or str(i + 1) for i, own in enumerate(self.names)]
            raise InputError(
                f"{self.sheet.path}: it has no column '{name}'. {choices(name, known)}"
            )
        return found

    def sample(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.head if column < len(cells)]

    def head_numbers(self, column: int) -> list[float]:
        """The numbers among the column's first cells, good enough to judge what it holds."""
        reader = NumberReader(None, set())
        return [found[0] for text in self.sample(column) if (found := reader.guess(text))]

    def read(self, columns: Sequence[int]) -> tuple[list[int], list[list[str]]]:
        """The line of each row of data, and the cells of the given columns."""
        width = len(self.names)
        lines: list[int] = []
        picked: list[list[str]] = [[] for _ in columns]
        targets = list(zip(columns, picked, strict=True))
        last: deque[list[str]] = deque(maxlen=_FOOTER_ROWS)
        gaps: list[int] = []
        absent = 0
        for line, cells in self.sheet.rows():
            if line <= self.header_line:
                continue
            if not ((cells and cells[0].strip()) or "".join(cells).strip()):
                gaps.append(line)
                continue
            if len(cells) != width:
                if (absent := absent + max(width - len(cells), 0)) > MAX_ABSENT_CELLS:
                    raise InputError(
                        f"{self.sheet.path}: its rows are far shorter than its {width:,} columns: "
                        f"more than the limit of {MAX_ABSENT_CELLS:,} cells are absent."
                    )
                cells = self._to_width(line, cells)
            lines.append(line)
            last.append(cells)
            for column, target in targets:
                target.append(intern(cells[column]))  # labels repeat
        while last and (label := self._summary_label(last.pop(), last)):
            self.remarks.leave_out("a summary", lines.pop(), label)
            for target in picked:
                target.pop()
        if not lines:
            raise InputError(f"{self.sheet.path}: it has a header and no rows of data.")
        if width == 1:  # where an empty row is also a missing value
            for line in gaps:
                if lines[0] < line < lines[-1] or self.sheet.keyed:
                    self.remarks.leave_out("missing", line)
        return lines, picked

    def numbers(self, cells: list[str], hints: Hints) -> NumberReader:
        """A reader for these cells, with the decimal mark that they or their neighbours prove."""
        if self.sheet.typed and not any("," in text for text in cells):
            return NumberReader("point", set())
        proved = decimal_marks(cells)
        if not proved:
            around = decimal_marks(text for _, row in self.head for text in row[:50])
            dotted = sum("." in text for text in cells)
            # Other columns may show that 1,234 has a decimal comma, but are not enough to read
            # 1.234 as 1234.
            if around == {"comma"} and not dotted:
                proved = around
            elif around == {"comma"} or (
                self.sheet.separator == ";" and not around and dotted < sum(map(bool, cells))
            ):
                proved = {"point", "comma"}
        return NumberReader(hints.decimal, proved)

    def _to_width(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        if "".join(cells[width:]).strip():
            if cells[0].startswith("#") or _SUMMARY.fullmatch(cells[0].strip(" :")):
                return [cells[0], *[""] * (width - 1)]
            raise InputError(
                f"{self.sheet.path}, line {line}: {len(cells)} cells under {width} columns. "
                "Put quotation marks around a value that holds the separator."
            )
        return cells[:width] + [""] * (width - len(cells))

    @staticmethod
    def _summary_label(cells: list[str], above: Iterable[list[str]]) -> str:
        for column, text in enumerate(cells):
            # A label that the rows above share is a name, such as a host called "max".
            if _SUMMARY.fullmatch(clean(text).rstrip(":")):
                return "" if any(row[column] == text for row in above) else clean(text)
        return ""


def _is_units_row(cells: list[str]) -> bool:
    texts = [clean(text) for text in cells if not is_missing(text)]
    return not any(map(is_value, texts)) and any(
        header_unit(f"({text.strip('()[]')})") for text in texts
    )


def _header_position(head: list[Row], expected: set[str]) -> int | None:
    """Of the rows above the data, one with an expected name, or else with the most names."""
    values = [{i for i, text in enumerate(cells[:200]) if is_value(text)} for _, cells in head]
    counts = Counter(column for row in values for column in row)
    if not counts:  # a header alone, perhaps below a title
        return max(range(len(head)), key=lambda row: sum(map(bool, head[row][1])))
    usual = {column for column, count in counts.items() if 2 * count >= max(counts.values())}
    best: tuple[tuple[bool, int, bool], int] | None = None
    below_values = False
    for position, (line, cells) in enumerate(head):
        filled = [text for text in cells if not is_missing(text)]
        if values[position] & usual:
            if len(filled) > 2 or 0 in values[position]:
                break  # data, and not a detail above the table such as "Rows, 30"
            below_values = True
            continue
        follows_a_row = position > 0 and head[position - 1][0] == line - 1
        under_best = best and best[1] == position - 1 and best[0][1] >= len(filled)
        if not filled or (under_best and follows_a_row and _is_units_row(cells)):
            continue
        known = any(folded(text) in expected or _without_unit(text) in expected for text in filled)
        score = (known, len(filled), any(map(header_unit, filled)))
        if below_values and not (known or score[2] or (best is None and not follows_a_row)):
            continue
        # On a tie, keep the upper row. The lower one is then reported as a bad value, rather than
        # silently skipped.
        if (
            best is None
            or score > best[0]
            or (score == best[0] and not follows_a_row and not below_values)
        ):
            best = score, position
    return best[1] if best else None
