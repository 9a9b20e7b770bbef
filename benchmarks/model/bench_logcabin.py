"""Diego Ongaro's LogCabin elections, predicted from the set-up that his dissertation states.

Five servers on gigabit Ethernet; a broadcast (round trip and disk write) takes about 15 ms; the
heartbeat is half the least timeout; two of the four survivors have logs too short to win.
"""

from collections.abc import Iterator

from benchmarks import Figure
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.predictions import predict_election

# Medians of raw/usableFormat.csv in github.com/heidihoward/ocaml-raft-data (MIT), by range.
MEDIANS_MS = {
    (150, 300): 171.2,
    (150, 200): 146.4,
    (150, 175): 141.0,
    (150, 155): 287.3,
    (150, 151): 1198.4,
    (150, 150): 40882.3,
    (100, 200): 120.1,
    (50, 100): 66.7,
    (25, 50): 43.0,
    (12, 24): 30.0,
}
WITH_TARGET = ((150, 300), (150, 200))
_ETHERNET_MS = 0.1
_BROADCAST_MS = 15.0


def predicted_median(low: float, high: float) -> float:
    cluster = Cluster(
        raft="logcabin",
        replicas=5,
        election_ms=(low, high),
        heartbeat_ms=low / 2,
        delay_ms=_ETHERNET_MS,
        write_gap_ms=1e9,  # no client writes
    )
    # The one disk write of a broadcast is the receiver's, so it follows the request's arrival.
    disk = {"vote_cost": Component((_BROADCAST_MS - 2 * _ETHERNET_MS,))}
    elected = predict_election(cluster, disk, short_logs=2, horizon_ms=10_000)
    return float(elected.quantile(0.5)) + _ETHERNET_MS  # it counts until the first heartbeat


def figures() -> Iterator[Figure]:
    for (low, high), seen in MEDIANS_MS.items():
        predicted = predicted_median(low, high)
        error, has_target = predicted / seen - 1, (low, high) in WITH_TARGET
        text = f"{error:+z.1%}: {predicted:.1f}" if error < 1e9 else "no leader in 10 s,"
        yield Figure(
            f"LogCabin, {low}..{high} ms: median election",
            f"{text} for {seen} ms",
            "5%" if has_target else "",
            abs(error) <= 0.05 if has_target else None,
        )
