"""The result of `raftlab predict`. Times are in milliseconds."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, Field, InstanceOf

from raftlab_fitting.results import InService, Interval, Quantiles
from raftlab_model.san.arrays import Floats

Method = Literal["simulated", "analytic"]

STALLS = "stalls"
"""The scenario of the stalls that the cluster has in service."""


@dataclass(frozen=True, eq=False)
class PredictedCurve:
    """The quantile at each level, with its 95% interval. An infinite time is never reached."""

    quantity: str  # the field of PredictedScenario that has some of these quantiles
    levels: Floats
    time_ms: Floats
    low_ms: Floats
    high_ms: Floats


class PredictedScenario(BaseModel):
    """One scenario of one case. What does not apply to it is None.

    Each distribution has p50, p90, p99 and p99.9; a quantile that is never reached is None.
    The analytic model goes on to p99.9999, as far as it can tell.
    `intervals_ms` has their 95% intervals, from the calibration's and the simulation's error.
    `run_range_ms` is wider: it is where a run of `n` samples will find them 19 times in 20.
    """

    case: str
    raft: str
    replicas: int
    placement: dict[str, int] | None = None
    scenario: str
    method: str
    not_modelled: str = ""  # why there is no prediction
    to_settle: str = ""  # what to measure instead
    n: int | None = None  # the writes or trials that the experiment asks for
    latency_ms: Quantiles | None = None  # of a steady write, or of a burst's request
    election_ms: Quantiles | None = None  # in the trials that cost the leader
    outage_ms: Quantiles | None = None
    worst_write_ms: Quantiles | None = None
    intervals_ms: dict[str, dict[str, Interval]] = {}
    run_range_ms: dict[str, dict[str, Interval]] = {}
    given_up_share: float | None = None  # of the trials, in which a write is never answered
    elections_per_trial: float | None = None
    elections_range: tuple[int, int] | None = None  # 95%, in the whole scenario
    split_vote_share: float | None = None
    unavailability: float | None = None
    unavailability_interval: Interval | None = None
    elections_per_day: float | None = None
    elections_per_day_interval: Interval | None = None
    assumed: list[str] = []  # the unmeasured parameters behind it
    states: int | None = None  # of the analytic model's chain
    stage_error: float | None = None  # the most that its stages move its curve
    # The latency or the outage, for those who draw it.
    curve: InstanceOf[PredictedCurve] | None = Field(default=None, exclude=True, repr=False)


class PredictedLeader(BaseModel):
    """How often the leader is in one zone, or is one replica, and what a write then takes."""

    case: str
    leader: str
    share: float
    latency_ms: Quantiles


class PredictedService(InService):
    """A case's cluster in service. `assumed` are the unmeasured parameters behind it."""

    case: str
    method: str
    assumed: list[str]


class LoadPoint(BaseModel):
    share: float  # of the rate at which the cluster saturates
    rate_per_s: float
    latency_ms: Quantiles


class PredictedLoad(BaseModel):
    """A case's cluster under writes alone, which come at random."""

    case: str
    saturation_per_s: float | None = None
    saturation_interval: tuple[float, float] | None = None
    curve: list[LoadPoint] = []
    not_modelled: str = ""
    to_settle: str = ""


class ExperimentPrediction(BaseModel):
    """`notes` say where the inputs came from, and `warnings` what to distrust."""

    cases: list[PredictedScenario]
    leaders: list[PredictedLeader]  # only where it matters who leads
    long_run: list[PredictedService]
    load: list[PredictedLoad] = []  # only by the simulator
    notes: list[str]
    warnings: list[str]
