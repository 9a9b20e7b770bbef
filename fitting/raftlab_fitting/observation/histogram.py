"""A Prometheus histogram of durations, and how much it grew between two scrapes."""

from dataclasses import dataclass

from raftlab_records.formats.observed import Bins


@dataclass(frozen=True, slots=True)
class Histogram:
    """`cumulative[i]` observations took at most `edges_ms[i]`. The last edge is infinite."""

    edges_ms: tuple[float, ...]
    cumulative: tuple[int, ...]
    sum_ms: float | None = None

    @property
    def count(self) -> int:
        return self.cumulative[-1]

    @property
    def bins(self) -> Bins:
        """Every bucket, also the empty ones."""
        lows, below = (0.0, *self.edges_ms[:-1]), (0, *self.cumulative[:-1])
        return tuple(
            (low, high, up_to - under)
            for low, high, under, up_to in zip(
                lows, self.edges_ms, below, self.cumulative, strict=True
            )
        )

    def on_edges(self, edges_ms: set[float]) -> "Histogram":
        """With only those edges that are in `edges_ms`: a pasted fragment may lack some."""
        kept = [
            pair for pair in zip(self.edges_ms, self.cumulative, strict=True) if pair[0] in edges_ms
        ]
        edges, cumulative = zip(*kept, strict=True)
        return Histogram(edges, cumulative, self.sum_ms)

    def plus(self, other: "Histogram", sign: int = 1) -> "Histogram":
        mine, theirs = self.on_edges(set(other.edges_ms)), other.on_edges(set(self.edges_ms))
        counts = (a + sign * b for a, b in zip(mine.cumulative, theirs.cumulative, strict=True))
        if self.sum_ms is None or other.sum_ms is None:
            return Histogram(mine.edges_ms, tuple(counts))
        return Histogram(mine.edges_ms, tuple(counts), self.sum_ms + sign * other.sum_ms)

    def fell_from(self, earlier: "Histogram") -> bool:
        return any(count < 0 for _, _, count in self.plus(earlier, -1).bins)

    def since(self, earlier: "Histogram | None") -> "Histogram":
        """What was added after `earlier`. If a bucket fell, it was reset and all of it is new."""
        return self if earlier is None or self.fell_from(earlier) else self.plus(earlier, -1)

    def stall_threshold(self, wanted_ms: float) -> float:
        """The last edge at or below `wanted_ms`, or the first: only an edge can part the counts."""
        return max((edge for edge in self.edges_ms if edge <= wanted_ms), default=self.edges_ms[0])
