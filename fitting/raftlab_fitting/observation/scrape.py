"""Reads the metrics that matter from a page of etcd's /metrics, or from a pasted part of one."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from functools import reduce

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from raftlab_fitting.observation.histogram import Histogram
from raftlab_records.durations import SECOND
from raftlab_records.errors import InputError

SYNCS = "etcd_disk_wal_fsync_duration_seconds"
ROUND_TRIPS = "etcd_network_peer_round_trip_time_seconds"
LEADER_CHANGES = "etcd_server_leader_changes_seen_total"
_COMMITTED = "etcd_server_proposals_committed_total"
_KEY_WRITES = ("etcd_mvcc_put_total", "etcd_mvcc_delete_total")
_ACTIVE_PEERS = "etcd_network_active_peers"
_STARTED, _LAST_GC = "process_start_time_seconds", "go_memstats_last_gc_time_seconds"
_NAMES = (
    f"(?:{SYNCS}|{ROUND_TRIPS})_(?:bucket|sum|count)",
    "etcd_server_(?:id|version|is_leader|is_learner)",
    LEADER_CHANGES,
    _COMMITTED,
    _ACTIVE_PEERS,
    *_KEY_WRITES,
    _STARTED,
    _LAST_GC,
)
# A pasted line may have a quote mark or grep's file name before it, but not a comment sign.
_SAMPLE_LINE = re.compile(rf"[^#]*?(?<!\w)((?:{'|'.join(_NAMES)})(?:\s*\{{|\s+[-+.\d]|\s+NaN).*)")
_DATE_HEADER = re.compile(r"[<>\s]*date:\s*(.+ GMT)\s*", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans("“”\xa0", '"" ')
_TARGET_LABELS = ("pod", "instance", "job")  # Prometheus adds these to what it scrapes
_YEAR_2001, _YEAR_2286 = 1e9, 1e10
_LARGEST = 2.0**63


@dataclass(frozen=True, slots=True)
class Scrape:
    """One member's metrics at one moment. None marks what the page did not have.

    The names that end in `_s` are seconds since 1970. `after_silence` says that the member had
    failed to answer since its previous scrape.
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
            scrape = _scrape(page, place)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if scrape.syncs or scrape.round_trips or scrape.leaders_seen is not None:
            scrapes.append(scrape)
    return scrapes


@dataclass
class _Page:
    line: int
    name: str | None
    time_s: float | None
    samples: dict[object, Sample] = field(default_factory=dict)

    def named(self, name: str) -> list[Sample]:
        return [sample for sample in self.samples.values() if sample.name == name]

    def number(self, name: str) -> float | None:
        return next((float(sample.value) for sample in self.named(name)), None)

    def count(self, name: str) -> int | None:
        return next(map(_count, self.named(name)), None)

    def label(self, name: str, label: str) -> str | None:
        return next((sample.labels.get(label) for sample in self.named(name)), None)


def _pages(text: str, origin: str) -> list[_Page]:
    """A page ends where one of its series comes again, or at the next Date header."""
    pages: list[_Page] = []
    filling: dict[object, _Page] = {}
    date_s = None
    for number, line in _lines(text):
        if (header := _DATE_HEADER.fullmatch(line)) and (date := parsedate_tz(header[1])):
            try:
                date_s = float(mktime_tz(date))
            except (ValueError, OverflowError):
                raise InputError(f"{origin}:{number}: {header[1]!r:.80} is no date.") from None
            filling.clear()
        elif match := _SAMPLE_LINE.match(line):
            sample, time_s = _sample(match[1], f"{origin}:{number}")
            target = tuple(filter(None, map(sample.labels.get, _TARGET_LABELS)))
            series = sample.name, frozenset(sample.labels.items())
            page = filling.get((target, time_s))
            if page is None or series in page.samples:
                name = sample.labels.get("pod") or sample.labels.get("instance")
                page = filling[target, time_s] = _Page(
                    number, name, time_s or (None if page else date_s)
                )
                pages.append(page)
            page.samples[series] = sample
    return pages


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Only a few of a page's two thousand lines matter, and a watch reads one every second."""
    for number, line in enumerate(text.split("\n"), 1):
        if "etcd_" in line or "_time_seconds" in line or "GMT" in line:
            yield number, line[:2000].translate(_TYPOGRAPHY)


def _sample(line: str, place: str) -> tuple[Sample, float | None]:
    try:
        (family,) = text_string_to_metric_families(" ".join(line.split()))
        (sample,) = family.samples
    except OverflowError:
        raise _not_a_timestamp(line, place) from None
    except (ValueError, IndexError):
        raise InputError(f"{place}: {line!r:.120} is not a metric and its value.") from None
    if not 0 <= sample.value < _LARGEST:
        raise InputError(f"{place}: {sample.name} cannot be {sample.value}.")
    if sample.timestamp is None:
        return sample, None
    # The parser takes a timestamp for milliseconds, but OpenMetrics gives it in seconds.
    for time_s in (float(sample.timestamp), float(sample.timestamp) * SECOND):
        if _YEAR_2001 < time_s < _YEAR_2286:
            return sample, time_s
    raise _not_a_timestamp(line, place)


def _not_a_timestamp(line: str, place: str) -> InputError:
    return InputError(f"{place}: in {line!r:.120}, what follows the value is not a timestamp.")


def _count(sample: Sample) -> int:
    if sample.value != int(sample.value):
        raise InputError(
            f"{sample.name} is {sample.value}, which is no count. Give the counters, not rates."
        )
    return int(sample.value)


def _scrape(page: _Page, place: str) -> Scrape:
    key_writes = [count for name in _KEY_WRITES if (count := page.count(name)) is not None]
    is_leader = page.number("etcd_server_is_leader")
    return Scrape(
        origin=place,
        name=page.name,
        member_id=page.label("etcd_server_id", "server_id"),
        version=page.label("etcd_server_version", "server_version"),
        time_s=page.time_s,
        started_s=page.number(_STARTED) or None,
        last_gc_s=page.number(_LAST_GC) or None,
        is_leader=None if is_leader is None else bool(is_leader),
        is_learner=bool(page.number("etcd_server_is_learner")),
        leaders_seen=page.count(LEADER_CHANGES),
        commit_index=page.count(_COMMITTED),
        key_writes=sum(key_writes) if key_writes else None,
        syncs=_histograms(page, SYNCS).get(""),
        round_trips={peer: each for peer, each in _histograms(page, ROUND_TRIPS).items() if peer},
        inactive_peers=tuple(
            each.labels.get("Remote", "") for each in page.named(_ACTIVE_PEERS) if not each.value
        ),
    )


def _histograms(page: _Page, name: str) -> dict[str, Histogram]:
    """By the label To. Series that differ in another label, as in some builds, are added up."""
    series: dict[frozenset[tuple[str, str]], list[Sample]] = {}
    for sample in page.samples.values():
        if sample.name.startswith(name):
            labels = frozenset(pair for pair in sample.labels.items() if pair[0] != "le")
            series.setdefault(labels, []).append(sample)
    by_peer: dict[str, list[Histogram]] = {}
    for labels, samples in series.items():
        by_peer.setdefault(dict(labels).get("To", ""), []).append(_histogram(name, samples))
    if len(by_peer.get("", ())) > 1:
        raise InputError(f"it has several series of {name}, and no `instance` label to part them.")
    return {peer: reduce(Histogram.plus, parts) for peer, parts in by_peer.items()}


def _histogram(name: str, samples: list[Sample]) -> Histogram:
    buckets: dict[float, int] = {}
    sum_ms = None
    for sample in samples:
        if sample.name.endswith("_bucket"):
            buckets[_edge_ms(sample)] = _count(sample)
        elif sample.name.endswith("_count"):
            buckets.setdefault(math.inf, _count(sample))
        else:
            sum_ms = sample.value * SECOND
    if math.inf not in buckets:
        raise InputError(f'{name} is cut off: it has neither the bucket le="+Inf" nor its _count.')
    if len(buckets) == 1:
        raise InputError(f"{name} has no buckets. Give its _bucket lines too.")
    edges, cumulative = zip(*sorted(buckets.items()), strict=True)
    if list(cumulative) != sorted(cumulative):
        raise InputError(f"the buckets of {name} fall as le rises, so they are not of one scrape.")
    return Histogram(edges, cumulative, sum_ms)


def _edge_ms(sample: Sample) -> float:
    try:
        if (seconds := float(sample.labels.get("le", ""))) > 0:
            return float(f"{seconds * SECOND:.12g}")
    except ValueError:
        pass
    raise InputError(f"{sample.name} has le={sample.labels.get('le')!r}, which is no duration.")
