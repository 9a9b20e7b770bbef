"""How much a figure changes from one cluster to the next, with the same settings.

No number of trials on one cluster shows this, so it starts as an assumption, which repetitions
then correct. That is Smyth's moderated variance (2004): the assumption counts as an estimate from
a few repetitions, so Student's t allows for a drift of several times its size.
"""

from dataclasses import dataclass

import numpy as np

from raftlab_model.san.arrays import Floats

# Standard deviations, as shares. Timers and injected delays hardly depend on the machine's speed.
# In repeated runs of four systems, the median write varied by 8 to 18% of the work at p90.
OF_TIMERS, OF_WORK = 0.01, 0.12
_WIDEST_TAIL = 3.0
_ASSUMED_FREEDOM = 4
_WRITES_IN_A_FAILOVER = 4  # a pre-vote, a vote, the first append and the client's write


@dataclass(frozen=True)
class Pace:
    """How much of a scenario's durations the settings fix, in ms. The rest is the machine's work.

    Attributes:
        delays_ms: The least that injected delays add to a write.
        work_ms: What a usual write takes on top of that.
        by_leader_ms: The standard deviation of a write over the replicas that might lead.
        timers_ms: The range of waits that timers explain, if any do.
    """

    delays_ms: float = 0.0
    work_ms: float = 0.0
    by_leader_ms: float = 0.0
    timers_ms: tuple[float, float] = (np.inf, np.inf)

    def drift(self, durations_ms: Floats, tail: float) -> float:
        """The assumed standard deviation of their geometric mean, as a share of it.

        The work drifts `tail` times as much as it would if all writes took the same time.
        """
        ms = np.maximum(durations_ms, 1e-6)
        timed = ms >= self.timers_ms[0]
        after_timers = np.maximum(_WRITES_IN_A_FAILOVER * self.work_ms, ms - self.timers_ms[1])
        work = np.where(timed, after_timers, ms - self.delays_ms).clip(0, ms) / ms
        by_leader = np.where(timed, 0, self.by_leader_ms / ms)
        return float(np.linalg.norm([OF_TIMERS, OF_WORK * tail * work.mean(), by_leader.mean()]))

    def tail(self, quantile_ms: float, next_ms: float) -> float:
        """How many times the work at a quantile that at the next one is.

        What holds up a tenth of one cluster's writes may hold up half of the next one's. So a busy
        machine, which shows in a long tail, drifts more.
        """
        ratio = (next_ms - self.delays_ms) / max(quantile_ms - self.delays_ms, 1e-6)
        return min(max(ratio, 1.0), _WIDEST_TAIL)


@dataclass(frozen=True)
class Drift:
    """A variance on the scale of logarithms, and its degrees of freedom."""

    variance: float
    freedom: float = _ASSUMED_FREEDOM

    @classmethod
    def of_one_cluster(cls, assumed: float, repetitions: int, excess: float) -> "Drift":
        """`excess` is the variance between the repetitions that sampling does not explain."""
        seen = repetitions - 1
        freedom = _ASSUMED_FREEDOM + seen
        # The assumption may temper a small scatter, but must not talk down a large one.
        return cls(max(excess, (_ASSUMED_FREEDOM * assumed**2 + seen * excess) / freedom), freedom)

    def of_mean(self, repetitions: int, more: float, assumed: float, interleaved: bool) -> "Drift":
        """That of a side's figure, if it had `more` times as many `repetitions`.

        A run's repetitions share the state that the machine was in at the time. So against another
        run, they cannot bring the drift below what is assumed.
        """
        variance = self.variance / (repetitions * more)
        if not interleaved and variance < assumed**2:
            return Drift(assumed**2)
        return Drift(variance, self.freedom + repetitions * (more - 1))
