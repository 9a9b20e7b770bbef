"""Pages of metrics as etcd would serve them, made from known events by Prometheus's client."""

from prometheus_client import CollectorRegistry, Gauge, Histogram, generate_latest

from raftlab_fitting.observation.scrape import ROUND_TRIPS, SYNCS, parse_scrapes
from raftlab_fitting.observation.summary import Stated, summarize

START = 1_750_000_000.0
IDS = ("a1", "b2", "c3")


class Member:
    """Set its attributes and add events, then take a `page` or a `scrape`."""

    def __init__(self, member_id="a1", started=START, version="3.5.9"):
        self.id, self.version, self.index, self.leads = member_id, version, 1, False
        self.restart(started)

    def restart(self, started):
        self.started, self.leaders_seen, self.leads, self.puts = started, 1, False, 0
        self.registry = CollectorRegistry()
        self._syncs = Histogram(SYNCS, "", buckets=doubling(0.001, 14), registry=self.registry)
        self._trips = Histogram(
            ROUND_TRIPS, "", ["To"], buckets=doubling(0.0001, 16), registry=self.registry
        )

    def sync(self, *lengths_ms):
        for ms in lengths_ms:
            self._syncs.observe(ms / 1000)
        return self

    def record_trip(self, peer, *lengths_ms):
        for ms in lengths_ms:
            self._trips.labels(peer).observe(ms / 1000)
        return self

    def page(self, at=None, without=(), **more):
        """`at` is in seconds after START, and becomes each sample's timestamp."""
        gauges = CollectorRegistry()
        numbers = {
            "process_start_time_seconds": self.started,
            "etcd_server_is_leader": self.leads,
            "etcd_server_leader_changes_seen_total": self.leaders_seen,
            "etcd_server_proposals_committed_total": self.index,
            "etcd_mvcc_put_total": self.puts,
        }
        for name, value in (numbers | more).items():
            Gauge(name, "", registry=gauges).set(value)
        for name, value in (("id", self.id), ("version", self.version)):
            gauge = Gauge(f"etcd_server_{name}", "", [f"server_{name}"], registry=gauges)
            gauge.labels(value).set(1)
        lines = (generate_latest(self.registry) + generate_latest(gauges)).decode().splitlines()
        stamp = "" if at is None else f" {round((START + at) * 1000)}"
        kept = (line for line in lines if not any(word in line for word in without))
        return "".join(f"{line}{stamp * (line[0] != '#')}\n" for line in kept)

    def scrape(self, at=None, **options):
        (scrape,) = parse_scrapes(self.page(at, **options), f"{self.id}@{at}")
        return scrape


def doubling(first, count):
    return [first * 2**power for power in range(count)]


def summary(scrapes, **stated):
    return summarize(scrapes, Stated(**stated))


def said(found, words):
    return any(words in note for note in (*found.observed.notes, *found.remarks))
