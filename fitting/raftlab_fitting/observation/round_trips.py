"""The round trip to a peer, from etcd_network_peer_round_trip_time_seconds.

That histogram does not hold round trips (see etcd's rafthttp/probing_status.go). Two probers ask
each peer over HTTP every 4 s. One keeps its connection, and takes one round trip. The other dials
anew each time, and takes two, or three or four with TLS; behind a proxy, only one. Each keeps a
moving average, which starts at zero and moves an eighth of the way with each probe. Both averages
go into the histogram after 5 s, and then every 30 s.

So the histogram's mean is too high by half or more, and too low in a process's first minutes. This
module works out the one round trip that gives the sum and the buckets that were seen.
"""

from collections.abc import Iterator

import numpy as np

from raftlab_fitting.inputs.metrics import Histogram
from raftlab_fitting.observation.history import History

PROBERS = 2
FIRST_RECORD_S, RECORD_EVERY_S = 5.0, 30.0
_PROBE_EVERY_S, _SMOOTHING = 4.0, 1 / 8
_DIALLING_TRIPS = (1, 2, 3, 4)
_RECORDS_TO_SETTLE = 10


def round_trip_ms(member: History, peer: str) -> float | None:
    """The median over the member's steps, or since its start if they had no new record."""
    batches = list(_batches(member, peer))
    if not batches and peer in member.scrapes[-1].round_trips:
        batches = [(member.scrapes[-1].round_trips[peer], 0)]
    found = [(ms, own.count) for own, earlier in batches if (ms := _estimate_ms(own, earlier))]
    if not found:
        return None
    estimates, weights = np.transpose(found)
    return float(np.quantile(estimates, 0.5, weights=weights, method="inverted_cdf"))


def _batches(member: History, peer: str) -> Iterator[tuple[Histogram, int]]:
    """What the histogram grew by in each step, and how many records each prober had made before."""
    base = None if member.since_start else member.scrapes[0].round_trips.get(peer)
    for step in member.steps:
        base = None if step.restarted else base
        if now := step.scrape.round_trips.get(peer):
            growth = now.since(base)
            # If only one prober has recorded so far, this step is joined to the next.
            if growth.count >= PROBERS and (now.count % PROBERS == 0 or growth.count > PROBERS):
                yield growth, (now.count - growth.count) // PROBERS
                base = now


def _estimate_ms(growth: Histogram, earlier: int) -> float | None:
    records = growth.count // PROBERS
    # The first record is an eighth of a single probe, or zero if the peer was not up yet.
    if not records or earlier + records < 2:
        return None
    young = np.arange(earlier, earlier + min(records, _RECORDS_TO_SETTLE))
    probes = (FIRST_RECORD_S + young * RECORD_EVERY_S) // _PROBE_EVERY_S
    shares = np.append(1 - (1 - _SMOOTHING) ** probes, 1.0)  # of the true value, in each record
    weights = np.append(np.ones(len(young)), records - len(young))

    # The faster prober makes the lower half of the records, so their median is the lower quartile.
    # Its bucket bounds the round trip.
    low, high, _ = growth.bins[int(np.searchsorted(growth.cumulative, growth.count / 4))]
    quarter, half = shares[np.searchsorted(np.cumsum(weights), [records / 4, records / 2])]
    low, high = low / half, high / quarter
    if not np.isfinite(high):
        return None
    if growth.sum is None:
        return float((low + high) / 2)

    # Try each cost of dialling, and take the round trip whose records best match the buckets.
    misfits = {}
    for trips in _DIALLING_TRIPS:
        trip_ms = growth.sum / growth.count * PROBERS / (1 + trips) / (shares @ weights / records)
        values = np.outer([1, trips], shares * trip_ms).ravel()
        expected = (values <= np.array(growth.edges)[:, None]) @ np.tile(weights, PROBERS)
        misfits[trip_ms] = np.abs(expected - growth.cumulative).sum()
    best = np.mean([ms for ms, misfit in misfits.items() if misfit == min(misfits.values())])
    return float(np.clip(best, low, high))
