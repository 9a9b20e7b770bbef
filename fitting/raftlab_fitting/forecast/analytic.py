"""The client's waits in one scenario, by the analytic model."""

from raftlab_fitting.forecast.limits import USE_THE_SIMULATOR, analytic_refuted, limit_of
from raftlab_fitting.forecast.question import Question
from raftlab_fitting.forecast.waits import Forecast
from raftlab_model.analytic.coverage import why_not_covered
from raftlab_model.analytic.laws import ALL_CORRECTIONS, Corrections
from raftlab_model.analytic.predictions import analyse

MOST_STAGE_ERROR = 0.02
_MOST_BRIEF_REIGNS = 0.05
_NEVER = 1e-9


def analytic_forecast(
    question: Question, bands: bool = True, corrections: Corrections = ALL_CORRECTIONS
) -> Forecast:
    """What a run would measure. Without `bands` it is quicker."""
    if limit := limit_of(question) or analytic_refuted(question):
        return Forecast(why_unsupported=limit.reason, to_settle=limit.to_settle)
    cluster, failures = question.cluster, question.failures
    reason = why_not_covered(cluster, question.costs, failures)
    if not reason:
        found = analyse(
            cluster,
            question.costs,
            failures,
            leader=question.leader,
            bands=bands,
            corrections=corrections,
        )
        curve, in_trials = found.response, failures is not None and failures.schedule == "trials"
        if found.brief_reigns > _MOST_BRIEF_REIGNS:
            reason = "the analytic model follows only roughly how returning members depose leaders"
        elif curve.stage_error > MOST_STAGE_ERROR:
            reason = f"its stages would move the analytic curve by {curve.stage_error:.0%}"
        elif not in_trials and 1 - curve.cdf(cluster.give_up_ms) > _NEVER:
            reason = "the analytic model's client never gives a write up"
        else:
            return Forecast(curve.method, distribution=curve, analysis=found)
    return Forecast(why_unsupported=reason, to_settle=USE_THE_SIMULATOR)
