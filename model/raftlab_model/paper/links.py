"""T_M and T_R: by the paper's linear rule, or from a matrix of link delays."""

from dataclasses import dataclass
from math import comb, fsum

from raftlab_model.paper.parameters import PaperParameters


@dataclass(frozen=True)
class MeanDelays:
    to_replica: float  # T_R
    to_majority: dict[int, float]  # T_M by the number of followers up, if they make a majority


def mean_delays(p: PaperParameters, replicas: int) -> MeanDelays:
    """Return T_R and T_M in milliseconds.

    With a matrix they are means over every leader and every set of running followers.
    """
    needed = replicas // 2
    enough = range(needed, replicas)
    if p.link_delays is None:
        return MeanDelays(
            p.replica_delay, {up: p.majority_delay * (replicas - 1) / up for up in enough}
        )
    by_rank = [fsum(column) / replicas for column in zip(*_by_distance(p), strict=True)]

    def chance(rank: int, up: int) -> float:
        """The probability that the follower at `rank` by distance completes the majority."""
        return (
            comb(rank, needed - 1) * comb(replicas - 2 - rank, up - needed) / comb(replicas - 1, up)
        )

    return MeanDelays(
        by_rank[-1],
        {up: sum(chance(rank, up) * delay for rank, delay in enumerate(by_rank)) for up in enough},
    )


def has_unequal_links(p: PaperParameters) -> bool:
    """Whether it matters which replicas lead and fail. If not, `mean_delays` is exact."""
    return len({delay for row in _by_distance(p) for delay in row}) > 1


def majority_delay_by_leader(p: PaperParameters) -> list[float]:
    """T_M with every follower up, for each leader. Without a matrix, one value stands for all."""
    return [row[(len(row) + 1) // 2 - 1] for row in _by_distance(p)] or [p.majority_delay]


def symmetric_links(p: PaperParameters) -> list[list[float]]:
    """Half the round trip between each pair of replicas, since every message awaits a reply."""
    links = p.link_delays or ()
    replicas = range(len(links))
    return [[(links[i][j] + links[j][i]) / 2 for j in replicas] for i in replicas]


def _by_distance(p: PaperParameters) -> list[list[float]]:
    """Each replica's delays to the others, nearest first."""
    return [sorted(row[:k] + row[k + 1 :]) for k, row in enumerate(symmetric_links(p))]
