"""T_M and T_R: the paper's linear rule, or averages over a matrix of link delays."""

from dataclasses import dataclass
from math import comb
from statistics import fmean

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
    links = symmetric_links(p, replicas)
    by_distance = [sorted(row[:k] + row[k + 1 :]) for k, row in enumerate(links)]
    by_rank = [fmean(column) for column in zip(*by_distance, strict=True)]

    def chance(rank: int, up: int) -> float:
        """The probability that the follower at `rank` by distance completes the majority."""
        return (
            comb(rank, needed - 1) * comb(replicas - 2 - rank, up - needed) / comb(replicas - 1, up)
        )

    return MeanDelays(
        by_rank[-1],
        {up: sum(chance(rank, up) * delay for rank, delay in enumerate(by_rank)) for up in enough},
    )


def symmetric_links(p: PaperParameters, replicas: int) -> list[list[float]]:
    """Half the round trip between each pair of replicas, since every message awaits a reply."""
    links = p.link_delays or ()
    return [[(links[i][j] + links[j][i]) / 2 for j in range(replicas)] for i in range(replicas)]
