"""Reads the metrics that matter from a page of etcd's /metrics, or from a pasted part of one."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from email.utils import mktime_tz, parsedate_tz
from functools import reduce

from raftlab_fitting.inputs import metrics
from raftlab_fitting.inputs.metrics import Histogram, HistogramLines, Point
from raftlab_records.durations import SECOND
from raftlab_records.errors import InputError

SYNCS = "etcd_disk_wal_fsync_duration_seconds"
ROUND_TRIPS = "etcd_network_peer_round_trip_time_seconds"
LEADER_CHANGES = "etcd_server_leader_changes_seen_total"
_COMMITTED = "etcd_server_proposals_committed_total"
_KEY_WRITES = ("etcd_mvcc_put_total", "etcd_mvcc_delete_total")
_ACTIVE_PEERS = "etcd_network_active_peers"
STARTED, _LAST_GC = "process_start_time_seconds", "go_memstats_last_gc_time_seconds"
_OLD_SYNCS = "etcd_wal_fsync_durations_seconds"  # before etcd 3.0
# Regular expressions for the names of metrics, which Prometheus understands too.
MEMBER_METRICS = (
    f"(?:{SYNCS}|{_OLD_SYNCS})_(?:bucket|sum|count)|{LEADER_CHANGES}|{_COMMITTED}"
    "|etcd_server_(?:id|version|is_leader|is_learner)"
)
PEER_METRICS = f"{ROUND_TRIPS}_(?:bucket|sum|count)|{_ACTIVE_PEERS}"
METRICS = "|".join([MEMBER_METRICS, PEER_METRICS, *_KEY_WRITES, STARTED, _LAST_GC])
# A pasted line may have a quote mark or grep's file name before it, but not a comment sign.
_SAMPLE_LINE = re.compile(rf"[^#]*?(?<!\w)((?:{METRICS})(?:\s*\{{|\s+[-+.\d]|\s+NaN).*)")
_DATE_HEADER = re.compile(r"[<>\s]*date:\s*(.+ GMT)\s*", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans("“”\xa0", '"" ')  # undoes what a web page or a mail program did
_TARGET_LABELS = ("pod", "instance", "job")  # Prometheus adds these to what it scrapes
_YEAR_2001, _YEAR_2286 = 1e9, 1e10
_LARGEST = 2.0**63


@dataclass(frozen=True, slots=True)
class Scrape:
    """One member's metrics at one moment. None marks what the page did not have.

    The names that end in `_s` are seconds since 1970, and the histograms are in milliseconds.
    `after_silence` says that the member had failed to answer since its previous scrape.
    """

    origin: str
    name: str | None = None
    member_id: str | None = None
    version: str | None = None
    time_s: float | None = None
    started_s: float | None = None
    last_gc_s: float | None = None
    is_leader: bool | None = None
    is_learner: bool = False
    leaders_seen: int | None = None
    commit_index: int | None = None
    key_writes: int | None = None
    syncs: Histogram | None = None
    round_trips: dict[str, Histogram] = field(default_factory=dict)
    inactive_peers: tuple[str, ...] = ()
    after_silence: bool = False


def parse_scrapes(text: str, origin: str) -> list[Scrape]:
    """The scrapes in `text`, which may hold several, one after the other or with labels.

    Those without syncs, round trips or leader changes are left out, as they are not of an etcd.
    """
    scrapes = []
    pages = _pages(text, origin)
    for page in pages:
        place = origin if len(pages) == 1 else f"{origin}:{page.line}"
        try:
            scrape = scrape_of(list(page.points.values()), place, page.name, page.time_s)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if scrape.syncs or scrape.round_trips or scrape.leaders_seen is not None:
            scrapes.append(scrape)
    return scrapes


def current_name(metric: str) -> str:
    return metric.replace(_OLD_SYNCS, SYNCS)


@dataclass
class _Page:
    line: int
    name: str | None
    time_s: float | None
    points: dict[object, Point] = field(default_factory=dict)


def _pages(text: str, origin: str) -> list[_Page]:
    """A page ends where one of its series comes again, or at the next Date header."""
    pages: list[_Page] = []
    filling: dict[object, _Page] = {}
    date_s = None
    for number, line in enumerate(text.split("\n"), 1):
        # Only a few of a page's two thousand lines matter, and a watch reads a page every second.
        if not ("etcd_" in line or "_time_seconds" in line or "GMT" in line):
            continue
        line = line[:2000].translate(_TYPOGRAPHY)
        if (header := _DATE_HEADER.fullmatch(line)) and (date := parsedate_tz(header[1])):
            try:
                date_s = float(mktime_tz(date))
            except (ValueError, OverflowError):
                raise InputError(f"{origin}:{number}: {header[1]!r:.80} is no date.") from None
            filling.clear()
        elif match := _SAMPLE_LINE.match(line):
            point, time_s = _point(number, current_name(match[1]), f"{origin}:{number}")
            target = tuple(filter(None, map(point.labels.get, _TARGET_LABELS)))
            series = point.name, frozenset(point.labels.items())
            page = filling.get((target, time_s))
            if page is None or series in page.points:
                name = point.labels.get("pod") or point.labels.get("instance")
                page = _Page(number, name, time_s or (None if page else date_s))
                filling[target, time_s] = page
                pages.append(page)
            page.points[series] = point
    return pages


def _point(number: int, line: str, place: str) -> tuple[Point, float | None]:
    """The line's metric, and its time in seconds if it has one."""
    with suppress(OverflowError):  # a timestamp too large for a float
        try:
            point = metrics.parse_point(number, " ".join(line.split()))
        except (ValueError, IndexError):
            raise InputError(f"{place}: {line!r:.120} is not a metric and its value.") from None
        if not 0 <= point.value < _LARGEST:
            raise InputError(f"{place}: {point.name} cannot be {point.value}.")
        if point.timestamp is None:
            return point, None
        # The parser takes a timestamp for milliseconds, but OpenMetrics gives it in seconds.
        for time_s in (point.timestamp, point.timestamp * SECOND):
            if _YEAR_2001 < time_s < _YEAR_2286:
                return point, time_s
    raise InputError(f"{place}: in {line!r:.120}, what follows the value is not a timestamp.")


def scrape_of(points: list[Point], place: str, member: str | None, time_s: float | None) -> Scrape:
    for point in points:
        if point.value % 1 and point.name.endswith(("_total", "_bucket", "_count")):
            raise InputError(
                f"{point.name} is {point.value}, which is no count. Give the counters, not rates."
            )
        if point.name.endswith("_bucket") and not point.edge > 0:
            raise InputError(
                f"{point.name} has le={point.labels.get('le')!r}, which is no duration."
            )
    # Where a metric has several series, the first counts.
    numbers = {point.name: float(point.value) for point in reversed(points)}
    labels = {point.name: point.labels for point in reversed(points)}
    counts = {name: int(number) for name, number in numbers.items()}
    key_writes = [counts[name] for name in _KEY_WRITES if name in counts]
    is_leader = numbers.get("etcd_server_is_leader")
    return Scrape(
        origin=place,
        name=member,
        member_id=labels.get("etcd_server_id", {}).get("server_id"),
        version=labels.get("etcd_server_version", {}).get("server_version"),
        time_s=time_s,
        started_s=numbers.get(STARTED) or None,
        last_gc_s=numbers.get(_LAST_GC) or None,
        is_leader=None if is_leader is None else bool(is_leader),
        is_learner=bool(numbers.get("etcd_server_is_learner")),
        leaders_seen=counts.get(LEADER_CHANGES),
        commit_index=counts.get(_COMMITTED),
        key_writes=sum(key_writes) if key_writes else None,
        syncs=_histograms(points, SYNCS).get(""),
        round_trips={peer: own for peer, own in _histograms(points, ROUND_TRIPS).items() if peer},
        inactive_peers=tuple(
            own.labels.get("Remote", "")
            for own in points
            if own.name == _ACTIVE_PEERS and not own.value
        ),
    )


def _histograms(points: list[Point], name: str) -> dict[str, Histogram]:
    """By the label To. Series that differ in another label, as in some builds, are added up."""
    by_peer: dict[str, list[Histogram]] = {}
    for own in metrics.group_histograms(each for each in points if each.name.startswith(name)):
        by_peer.setdefault(own.labels.get("To", ""), []).append(_in_ms(own))
    if len(by_peer.get("", ())) > 1:
        raise InputError(f"it has several series of {name}, and no `instance` label to part them.")
    return {peer: reduce(Histogram.plus, parts) for peer, parts in by_peer.items()}


def _in_ms(lines: HistogramLines) -> Histogram:
    """The histogram in milliseconds. Refuses one that is incomplete."""
    name, count = lines.metric, lines.buckets.get(math.inf, lines.totals.get("count"))
    if count is None:
        raise InputError(f'{name} is cut off: it has neither the bucket le="+Inf" nor its _count.')
    buckets = {float(f"{le * SECOND:.12g}"): up_to for le, up_to in lines.buckets.items()}
    found = replace(lines, buckets=buckets).histogram(count)
    if len(found.edges) == 1:
        raise InputError(f"{name} has no buckets. Give its _bucket lines too.")
    if found.falls:
        raise InputError(f"the buckets of {name} fall as le rises, so they are not of one scrape.")
    return replace(found, sum=found.sum and found.sum * SECOND)
