"""The verdict on one model in one scenario: every test that applies, and what the flags excuse."""

from dataclasses import replace

import numpy as np

from raftlab_fitting.comparison import judging
from raftlab_fitting.comparison.doubts import NO_LEEWAY, Leeway, doubt_of
from raftlab_fitting.comparison.measured import (
    elections_in,
    late_ms,
    queued_ms,
    waits_in,
    with_later_waits,
)
from raftlab_fitting.comparison.questions import ScenarioRow
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.results import ElectionCount, Judgement
from raftlab_model.calibrated.simulation import Trials
from raftlab_model.san.arrays import Floats

FACE_VALUE = " Taken at face value: "
_FEW_LATER_WAITS = 0.001


def verdict_on(row: ScenarioRow, found: Forecast, floor_ms: float = 0.0) -> Judgement:
    """A scenario in doubt never agrees, and disagrees only by more than the doubt could explain.

    Times below `floor_ms` count as equal.
    """
    judgement = _judged(row, found, NO_LEEWAY, floor_ms)
    doubt = doubt_of(row.case, row.scenario, len(row.measured.values))
    if not doubt or judgement.verdict == "not modelled":
        return judgement
    size = doubt.leeway.in_words()
    if judgement.verdict == "disagrees":
        lenient = _judged(row, found, doubt.leeway, floor_ms)
        if lenient.verdict == "disagrees":
            # A flagged run confirms nothing, not even the levels that it does not refute.
            levels = {
                n: v if v == "disagrees" else "cannot tell" for n, v in lenient.levels.items()
            }
            reason = f"The miss is more than {doubt.subject} could explain: {size}. "
            reason += lenient.reason
            return judgement.model_copy(update={"reason": reason, "levels": levels})
    subject = doubt.subject[0].upper() + doubt.subject[1:]
    reason = f"{' '.join(doubt.reasons)} {subject} could explain {size}."
    reason += FACE_VALUE + judgement.reason
    return judgement.model_copy(update={"verdict": "cannot tell", "reason": reason, "levels": {}})


def _judged(row: ScenarioRow, found: Forecast, leeway: Leeway, floor_ms: float) -> Judgement:
    measured, scenario = row.measured, row.scenario
    if found.unavailability is not None and scenario:
        return judging.judge_unavailability(measured.values, scenario.duration_ms, found, leeway)
    if not found.distribution:
        return judging.not_modelled(found)
    if leeway.queued and measured.quantity != "client outage":
        measured = replace(measured, excused_ms=queued_ms(row.case, scenario))
    waits = None if leeway.queued else later_waits(row, found)
    judgement = judging.judge_distribution(measured, found.distribution, waits, leeway, floor_ms)
    if scenario and found.settled:
        count = ElectionCount(measured=elections_in(row.case, scenario))
        return judging.judge_elections(judgement, count, found.settled, leeway)
    return judgement


def later_waits(row: ScenarioRow, found: Forecast) -> judging.Waits | None:
    """The outages with the client's later waits put in, if the run or the model has such waits."""
    if not (row.scenario and row.scenario.schedule == "trials" and found.distribution):
        return None
    measured, late = waits_in(row.case, row.scenario), late_ms(row.case, row.scenario)
    predicted, share = found.distribution, 0.0
    if found.settled:

        def waits(trials: Trials) -> Floats:
            deposed = trials["elections"] > np.isfinite(trials["election"])
            return with_later_waits(trials["outage"], trials["worst_write"], deposed, late)

        share = float(np.mean(waits(found.settled.trials) > found.settled.trials["outage"]))
        predicted = found.settled.of(waits) if share else predicted
    if share > _FEW_LATER_WAITS or (measured.values > row.measured.values).any():
        return judging.Waits(measured, predicted, share)
    return None
