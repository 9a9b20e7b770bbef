"""The rarest waits of a design by the analytic model, which spares millions of trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from raftlab_fitting.forecast.analytic import analytic_forecast
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import harms_late, led_from_the_target
from raftlab_model.calibrated.samples import Prediction
from raftlab_model.san.arrays import Floats

_LEVELS = 1 - np.geomspace(1, 1e-7, 4000)

# For the error of the model and its integration, which can be a tenth of a far quantile. The margin
# is wider on the side that would let an option pass.
_LONGER, _SHORTER = 1.35, 1.1
_ODDS = 3  # times as many late answers, or as few. A simulation takes about that to be sure, too


@dataclass(frozen=True)
class FarTail(Prediction):
    """The analytic curve, but never earlier than the simulated `samples`, which were too few."""

    times: Floats  # at _LEVELS
    stage_error: float
    unresolved: float

    def cdf(self, times: ArrayLike) -> Floats:
        return np.minimum(super().cdf(times), 1 - self._later_than(times))

    def quantile(self, levels: ArrayLike) -> Floats:
        return np.maximum(super().quantile(levels), self._time_at(levels))

    def chance(self, deadline_ms: float) -> tuple[float, float, float]:
        """That of an answer by the deadline, and its least and greatest with the model's error."""
        likely = float(self.cdf(deadline_ms))
        most_late = self._later_than(deadline_ms / (_LONGER + self.stage_error)) + self.unresolved
        few_late = self._later_than(deadline_ms * (_SHORTER + self.stage_error)) - self.unresolved
        least, greatest = float(1 - _ODDS * most_late), float(1 - few_late / _ODDS)
        return likely, max(0.0, min(least, likely)), min(1.0, greatest)

    def assured_ms(self, level: float) -> float:
        """The shortest deadline whose least `chance` is `level`."""
        ms = self._time_at(1 - (1 - level) / _ODDS + self.unresolved) * (_LONGER + self.stage_error)
        return float(max(ms, self.quantile(level)))

    def resolves(self, level: float) -> bool:
        return _ODDS * self.unresolved < 1 - level

    def _later_than(self, times: ArrayLike) -> Floats:
        return np.asarray(1 - np.append(0, _LEVELS)[np.searchsorted(self.times, times, "right")])

    def _time_at(self, levels: ArrayLike) -> Floats:
        return np.asarray(np.append(self.times, np.inf)[np.searchsorted(_LEVELS, levels)])


def far_tail(
    simulated: Prediction, questions: Sequence[Question], padded: Callable[[Floats], Floats]
) -> FarTail | None:
    """The worst of the `questions`, as `worst_wait` has them. None if the model cannot say."""
    curves = []
    for question in map(led_from_the_target, questions):
        cluster, failures = question.cluster, question.failures
        gives_up = not cluster.retry or cluster.give_up_ms < question.horizon_ms
        if not failures or gives_up or harms_late(question):
            return None
        if not (found := analytic_forecast(question, bands=False).analysis):
            return None
        curves.append(found.response if failures.schedule == "burst" else found.longest_wait)
    if not curves:
        return None
    times = np.max([curve.quantile(_LEVELS) for curve in curves], axis=0)
    times[times > min(cluster.give_up_ms, question.longest_wait_ms)] = np.inf
    return FarTail(
        simulated.samples,
        [],
        curves[0].method,
        padded(times),
        max(curve.stage_error for curve in curves),
        max(curve.unresolved for curve in curves),
    )
