"""The result of `raftlab plan`. Times are in milliseconds."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from raftlab_fitting.forecast.results import Method
from raftlab_fitting.parameter_file.logged_downtime import LoggedDowntime
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.results import InService

PlanVerdict = Literal["meets", "misses", "too close to call", "unstable", "cannot tell"]


class ResponseTime(BaseModel):
    """The time within which a share of the requests is answered."""

    probability: float
    likely_ms: float | None  # None past the horizon, or beyond what the replications can show
    assured_ms: float | None  # the shortest deadline that gets "meets"; None if none does


class Option(InService):
    """One candidate cluster, its predicted performance, and whether it meets the goals.

    Where the model has no response time, `probability` and `write_ms` are None.
    """

    replicas: int
    election_timeout_ms: tuple[float, float]
    heartbeat_ms: float
    watchdog: bool
    probability: float | None = None  # of an answer by the deadline, in the scenario
    probability_interval: tuple[float, float] = (0.0, 1.0)  # 95%: the model and the calibration
    response_ms: float | None = None  # the quantile at the goal's probability; None if never
    verdict: PlanVerdict
    reason: str  # empty if it meets the goals
    beyond_measured: list[str]  # settings outside the range that was calibrated on
    model: Method | None = None  # the one that judged the deadline, if any did
    method: str = ""
    placement: dict[str, int] | None = None
    driver_options: dict[str, Any] = Field(default_factory=dict)  # those that belong to its timers
    turns_on_pre_vote: bool = False  # the cluster has it off, and this option has it on
    replications: int = 0
    write_ms: float | None = None  # a usual one, with each replica leading equally often
    meets_other_goals: bool = True  # all but the deadline
    response_times: list[ResponseTime] = Field(default_factory=list)
    settings: str = ""  # its timers in the form that the system takes them
    rank: int = 0  # the first that meets the goals, in this order, is chosen


class Alternative(BaseModel):
    """An option that is worth seeing beside the marked one."""

    option: int
    label: str


class Sensitivity(BaseModel):
    """The relative change in response time and in downtime when one parameter is doubled.

    0.5 means 50% more. A change within the simulation's error is reported as zero.
    """

    parameter: str
    response: float | None  # of p99 at most; None if that is past the horizon before or after
    downtime: float | None  # None if the model gives no downtime


class Plan(BaseModel):
    """The result of `plan`: its inputs, the options, and the recommendation.

    Times are in milliseconds, and `delay_ms` is the mean one-way link delay of the marked option.
    `probability`, `availability` and `max_elections` are the goals. `recommended` is the index in
    `options` of the best cluster that meets them, or None. The marked option, at the index
    `effects_on`, is that one or else the nearest miss. `effects` says how doubling each parameter
    changes it, and `reasons` why it was chosen.

    `searched` counts the candidates. If they are many, `options` holds only the notable ones.
    `to_settle` says what to measure where the calibration leaves the verdict open. `notes` say
    where the inputs came from, and `warnings` what to distrust. `assumed` names the unmeasured
    parameters behind the "response" and the "availability" of the marked option. `calibration` has
    the flags, findings, driver options and sample sizes of the runs that were fitted, and
    `incident_log` a fitted log's own time without a majority.
    """

    raft: str
    scenario: str
    reads: str | None = None  # the kind of read that the deadline is for, if not for writes
    deadline_ms: float
    probability: float
    availability: float | None
    delay_ms: float
    options: list[Option]
    recommended: int | None
    effects_on: int
    effects: list[Sensitivity]  # largest first
    warnings: list[str]
    max_elections: float | None = None
    searched: int = 0
    knows_stalls: bool = False
    reasons: list[str] = []
    alternatives: list[Alternative] = []
    to_settle: str = ""
    notes: list[str] = []
    assumed: dict[str, list[str]] = {}
    calibration: Provenance | None = None
    incident_log: LoggedDowntime | None = None

    @property
    def marked(self) -> Option:
        return self.options[self.effects_on]
