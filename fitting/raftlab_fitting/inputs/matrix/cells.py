"""What every layout of a matrix is first read into: a text for each pair of zones."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from raftlab_fitting.inputs.numbers import clean, is_missing, is_quantity
from raftlab_records.errors import InputError

MAX_ZONES = 1000

_TYPICAL = (r"median|p_?50|50%", r"avg|average|mean", r"rtt|latency|delay|ping|round.?trip")
_NOT_TYPICAL = r"max|min|std|dev|jitter|loss|count|p_?(?!50)\d\d"


class Cell(NamedTuple):
    line: int  # 0 where the format has no lines
    text: str


@dataclass
class Cells:
    labels: list[str]  # what messages call each row
    named: bool  # whether the labels are the file's own, and all differ
    by_pair: dict[tuple[int, int], Cell]  # by source and target
    headings: list[str]  # titles and headers, which may give the unit or speak of round trips
    notes: list[str] = field(default_factory=list)
    # Whether each row is known to meet its own column on the diagonal, by their names.
    matched: bool = True
    typed: bool = False  # JSON, in which a point is a decimal point
    usually_ms: bool = False  # nested JSON, which services give in milliseconds without saying so


def cells_of_pairs(pairs: list[tuple[str, str, Cell]], headings: list[str], path: Path) -> Cells:
    """Zones are in the order in which they first occur, sources before targets."""
    names = list(dict.fromkeys([*(p[0] for p in pairs), *(p[1] for p in pairs)]))
    if not 2 <= len(names) <= MAX_ZONES:
        raise InputError(f"{path}: it names {len(names):,} zones; a matrix has 2 to {MAX_ZONES:,}.")
    index = {name: number for number, name in enumerate(names)}
    by_pair: dict[tuple[int, int], Cell] = {}
    for source, target, cell in pairs:
        first = by_pair.setdefault((index[source], index[target]), cell)
        if first.text != cell.text:
            raise InputError(
                f"{place(path, cell)}: the delay from {source} to {target} is given twice, as "
                f"{first.text!r:.40} and as {cell.text!r:.40}. Keep one for each pair."
            )
    return Cells(names, True, by_pair, headings)


def place(path: Path, cell: Cell | None) -> str:
    return f"{path}, line {cell.line}" if cell and cell.line else str(path)


def plain(text: str) -> str:
    """A cell without Markdown's emphasis."""
    text = clean(text)
    emphasis = re.fullmatch(r"(\*\*|__|\*|`)(.+)\1", text)
    return emphasis[2] if emphasis else text


def is_blank(text: str) -> bool:
    return is_missing(text) or text.casefold() == "x"


def is_label(text: str) -> bool:
    # 10.100.200.100 would also pass for a number with points between its thousands.
    address = re.fullmatch(r"\d{1,3}(\.\d{1,3}){3}", text)
    return bool(address) or not (is_quantity(text) or is_blank(text))


def typical_delay(names: list[str], path: Path) -> str:
    """Among several figures for one pair, the name of the median, or else of the mean."""
    usable = [name for name in names if not re.search(_NOT_TYPICAL, name, re.IGNORECASE)]
    if len(names) == len(usable) == 1:
        return names[0]
    for pattern in _TYPICAL:
        found = [name for name in usable if re.search(pattern, name, re.IGNORECASE)]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise InputError(
        f"{path}: it is not clear which figure is the usual delay: {', '.join(names[:10])}. "
        "Keep one, and call it 'delay' or 'rtt'."
    )
