"""Reads scrapes and answers of Prometheus from files, and works out which member each is of."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from raftlab_fitting.inputs.answers import Series, is_answer, read_answers
from raftlab_fitting.inputs.unpack import unpack
from raftlab_fitting.observation.scrape import LEADER_CHANGES, SYNCS, Scrape, parse_scrapes
from raftlab_fitting.observation.stored_series import scrapes_of_series
from raftlab_records.errors import InputError, prefixed
from raftlab_records.formats.observed import SHORTEST_STALL_MS

_MOST_FILES = 100_000
_USED = f"{SYNCS}_bucket, leader changes or round trips"


def read_scrapes(
    sources: Sequence[tuple[str | None, Path]], shortest_stall_ms: float = SHORTEST_STALL_MS
) -> tuple[list[Scrape], list[str]]:
    """The scrapes in each (member's name or None, file or folder), and warnings.

    Every scrape comes back with a `name` or a `member_id`.
    """
    scrapes, skipped = [], []
    # Each answer of Prometheus may hold only one metric, so those of a name are read together.
    answers: dict[str | None, dict[Path, list[Series]]] = {}
    for name, path in sources:
        files, unused = _files(path), []
        for file in files:
            content = unpack(file)
            text = content if isinstance(content, str) else ""
            if is_answer(text):
                answers.setdefault(name, {}).setdefault(path, []).extend(_answered(text, file))
            elif own := parse_scrapes(text, str(file)):
                scrapes += [replace(scrape, name=name or scrape.name) for scrape in own]
            else:
                unused.append(str(file))
        if len(unused) == len(files):
            raise InputError(
                f"{path}: it has no metrics of etcd that raftlab uses: no {_USED}. Save a "
                "member's with `curl -si http://HOST:2379/metrics > FILE`."
            )
        skipped += unused
    for name, by_path in answers.items():
        origin = ", ".join(map(str, by_path))
        own = scrapes_of_series(chain(*by_path.values()), origin, shortest_stall_ms)
        if not own:
            raise InputError(f"{origin}: the query found neither {SYNCS} nor {LEADER_CHANGES}.")
        if name and len({scrape.name for scrape in own}) > 1:
            raise InputError(f"{origin}: it holds several targets, so it cannot be named {name}.")
        scrapes += [replace(scrape, name=name or scrape.name) for scrape in own]
    warnings = []
    if skipped:
        more = f" and {len(skipped) - 3:,} more" if len(skipped) > 3 else ""
        warnings.append(f"No metrics that raftlab uses are in {', '.join(skipped[:3])}{more}.")
    return _identified(scrapes, warnings), warnings


def _answered(text: str, file: Path) -> list[Series]:
    with prefixed(f"{file}: "):
        series = read_answers(text)
        if not all("__name__" in each.labels for each in series):
            raise InputError(
                "its series have no metric's name, as after rate() or sum(). Ask for the counters "
                "themselves, or let raftlab do it with --prometheus."
            )
    return series


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    entries = list(islice(path.rglob("*"), _MOST_FILES + 1))
    if len(entries) > _MOST_FILES:
        raise InputError(f"{path}: it holds more than {_MOST_FILES:,} files.")
    shown = (
        entry
        for entry in entries
        if entry.is_file() and not any(part[0] == "." for part in entry.relative_to(path).parts)
    )
    return sorted(shown, key=_natural_order)


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """scrape-9 comes before scrape-10."""
    parts = re.split("([0-9]+)", str(path))
    return [(int(part), "") if at % 2 else (0, part) for at, part in enumerate(parts)]


def _identified(scrapes: list[Scrape], warnings: list[str]) -> list[Scrape]:
    """Give a member to the scrapes that lack etcd_server_id, as pasted ones often do.

    A member is the one id that is not among its own peers. Failing that, scrapes with the same
    peers, or the same start time, are taken to be of one member.
    """
    ids = {peer for scrape in scrapes for peer in (scrape.member_id, *scrape.round_trips) if peer}
    found: list[Scrape] = []
    stand_ins: dict[object, str] = {}
    for scrape in scrapes:
        unlisted = ids - scrape.round_trips.keys()
        if not scrape.member_id and scrape.round_trips and len(unlisted) == 1:
            scrape = replace(scrape, member_id=unlisted.pop())
        if not (scrape.member_id or scrape.name):
            mark = frozenset(scrape.round_trips) or scrape.started_s
            if not mark and len(scrapes) > 1:
                raise InputError(
                    f"{scrape.origin}: nothing in it says which member it is of. Include "
                    "etcd_server_id, or put each scrape in a file and name its member: "
                    "`a=FILE b=FILE` for two members, `a=FILE a=FILE` for two scrapes of one."
                )
            name = stand_ins.setdefault(mark, f"member {len(stand_ins) + 1}")
            scrape = replace(scrape, name=name)
        found.append(scrape)
    if stand_ins and len({scrape.member_id or scrape.name for scrape in found}) > 1:
        warnings.append(
            "Some scrapes have no etcd_server_id, so members were told apart by their peers or "
            "their start times. If that is wrong, name each file's member: NAME=FILE."
        )
    return found
