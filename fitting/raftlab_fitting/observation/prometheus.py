"""Reads the members' history from a Prometheus server, with nothing but queries.

Each query is a range selector such as `metric[6h]`, which gives the samples as they were scraped.
query_range would give values at steps of its own, repeat them into gaps, and stop at 11,000.
"""

import json
import math
import re
from collections.abc import Sequence
from urllib.parse import urlencode

from raftlab_fitting.inputs.answers import Series, read_answers
from raftlab_fitting.observation.endpoint import Access, Endpoint, NoAnswer, TooLarge
from raftlab_fitting.observation.history import histories
from raftlab_fitting.observation.scrape import (
    MEMBER_METRICS,
    PEER_METRICS,
    STARTED,
    SYNCS,
    Scrape,
)
from raftlab_fitting.observation.stored_series import scrapes_of_series
from raftlab_records.durations import DAY, HOUR, MINUTE, SECOND, format_duration
from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.progress import Progress, silent

_LONGEST_MS = 366 * DAY
_PIECE_MS = int(6 * HOUR)
_SHORTEST_PIECE_MS = 1000
# The peers' series are most of all series, and change slowly. They are read at each piece's end.
_PEERS_MS = int(5 * MINUTE)
_MOST_SAMPLES = 30_000_000
_TIMEOUT_S = 130.0  # by default, Prometheus gives a query up after two minutes
_TOO_MUCH = re.compile(r"too many samples|exceed|limit")  # also as Thanos and Mimir say it
_PAGE = re.compile(r"/(api/v1(/query(_range)?)?|graph|query)?/*$")
_MATCHER = re.compile(
    r"""\s*([a-zA-Z_][a-zA-Z0-9_]*)\s*(=~|!~|!=|=)\s*"""
    r"""(?:("(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')|([^\s,"'`{}=~]+))\s*(?:,\s*|\Z)"""
)


def matchers(selectors: Sequence[str]) -> list[str]:
    """The label matchers in the user's selectors, each of which can be nothing else in a query.

    A value without quotes, as a shell leaves it, is taken as it stands.
    """
    found = []
    for selector in selectors:
        rest = selector.strip()
        rest = rest[1:-1] if rest[:1] + rest[-1:] == "{}" else rest
        while True:
            match = _MATCHER.match(rest)
            if not match or match[1] == "__name__":
                raise InputError(
                    "--match takes only labels of the targets, such as 'job=\"etcd\"' or "
                    f'\'job="etcd",cluster=~"prod.*"\', and not {selector!r:.80}.'
                )
            found.append(match[1] + match[2] + (match[3] or _quoted(match[4])))
            if not (rest := rest[match.end() :]):
                break
    return found


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


class Prometheus:
    """`url` may also be that of its web page or of its API. `selectors` choose the members."""

    def __init__(self, url: str, access: Access, selectors: Sequence[str] = ()) -> None:
        base = _PAGE.sub("", url.partition("?")[0].partition("#")[0])
        Endpoint(base, access)  # so that a bad URL is refused as the user wrote it
        self.endpoint = Endpoint(f"{base}/api/v1/query", access)
        self._label = base
        self._matchers = matchers(selectors)

    def history(
        self, for_ms: float, shortest_stall_ms: float, progress: Progress = silent
    ) -> tuple[list[Scrape], list[str]]:
        """The scrapes of the last `for_ms`, and sentences on what is missing."""
        if for_ms > _LONGEST_MS:
            raise InputError(f"--for: should be at most {format_duration(_LONGEST_MS)}.")
        try:
            series = self._read(math.ceil(for_ms), progress)
        except NoAnswer as error:
            raise RaftlabError(f"{self._label}: {str(error).removesuffix('.')}.") from None
        scrapes = scrapes_of_series(series, self._label, shortest_stall_ms)
        asked = format_duration(for_ms)
        if not scrapes:
            chosen = f" with {','.join(self._matchers)}" if self._matchers else ""
            raise InputError(
                f"{self._label} has no {SYNCS}_bucket{chosen} in the last {asked}. Check that it "
                f"scrapes etcd{', and the labels in --match' if chosen else ''}."
            )
        times_s = [scrape.time_s or 0.0 for scrape in scrapes]
        held_ms = (max(times_s) - min(times_s)) * SECOND
        short = f"Prometheus has only {format_duration(held_ms, 3)} of the last {asked}."
        return scrapes, [short] if held_ms < 0.9 * for_ms - 2 * MINUTE else []

    def _read(self, for_ms: int, progress: Progress) -> list[Series]:
        """From the newest piece to the oldest, by the server's clock."""
        clock = self._query("vector(time())")
        if not clock:
            raise NoAnswer("it does not answer queries as Prometheus does")
        now_ms = round(clock[0].values[0] * SECOND)
        found: list[Series] = []
        done_ms, piece_ms, samples = 0, _PIECE_MS, 0
        while done_ms < for_ms:
            progress(f"reading {format_duration(for_ms)} from Prometheus", done_ms / for_ms)
            piece_ms = min(piece_ms, for_ms - done_ms)
            try:
                piece = self._piece(now_ms - done_ms, piece_ms)
            except TooLarge:
                if (piece_ms := piece_ms // 2) < _SHORTEST_PIECE_MS:
                    raise
                continue
            if not found:  # refuses several clusters before all their history is read
                histories(scrapes_of_series(piece, self._label, math.inf))
            found += piece
            done_ms += piece_ms
            if (samples := samples + sum(len(each.values) for each in piece)) > _MOST_SAMPLES:
                raise InputError(
                    f"--for: the last {format_duration(done_ms, 3)} already have more than the "
                    f"limit of {_MOST_SAMPLES:,} samples."
                )
        return found

    def _piece(self, end_ms: int, length_ms: int) -> list[Series]:
        members = self._samples(MEMBER_METRICS, end_ms, length_ms)
        if not members:
            return []
        # Every target of the server has a start time, so ask only for those of the members.
        instances = {re.escape(each.labels.get("instance", "")) for each in members}
        among = f"instance=~{_quoted('|'.join(sorted(instances)))}"
        last_ms = round(max(each.times_s[-1] for each in members) * SECOND)
        length_ms = max(1, length_ms - (end_ms - last_ms))
        return [
            *members,
            *self._samples(STARTED, last_ms, length_ms, among),
            *self._samples(PEER_METRICS, last_ms, min(length_ms, _PEERS_MS)),
        ]

    def _samples(self, names: str, end_ms: int, length_ms: int, *more: str) -> list[Series]:
        selector = ",".join([f"__name__=~{_quoted(names)}", *self._matchers, *more])
        return self._query(f"{{{selector}}}[{length_ms}ms]", time=f"{end_ms / SECOND:.3f}")

    def _query(self, query: str, **more: str) -> list[Series]:
        text = self.endpoint.get(urlencode({"query": query, **more}), _TIMEOUT_S)
        if not text.lstrip().startswith("{"):
            raise NoAnswer("it does not answer queries as Prometheus does")
        try:
            return read_answers(text)
        except InputError as error:
            raise (TooLarge if _TOO_MUCH.search(str(error)) else NoAnswer)(str(error)) from None
