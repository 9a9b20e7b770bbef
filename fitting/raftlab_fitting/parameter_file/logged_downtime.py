"""The [incidents] table: a log's own time without a majority, and its test of the models."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from scipy import special

from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.durations import YEAR, format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import CRASHES
from raftlab_records.formats.parameters import Parameter, measured, setting

INCIDENTS = "incidents"
# Together the two tests reject a right model at most 5% of the time. The first is Markov's
# inequality, which holds however the repair times are distributed.
_TIME_LEVEL, _COUNT_LEVEL = 0.04, 0.01


@dataclass(frozen=True)
class LoggedDowntime:
    """An incident log's own time without a majority, beside what independent failures give.

    Both models take the replicas to fail independently. The log's `replicas` were watched for
    `observed_ms`, and lost their majority `majority_losses` times, for `without_majority_ms` in
    all. `expected_ms` and `expected_losses` are what the file's MTTFs and unwatched repair times
    give for that size and period. `refutes_model` is true if the log shows more than chance allows.
    """

    replicas: int
    observed_ms: float
    without_majority_ms: float
    majority_losses: int
    expected_ms: float
    expected_losses: float
    refutes_model: bool

    @property
    def unavailability(self) -> float:
        """The share of the observed time in which there was no majority."""
        return self.without_majority_ms / self.observed_ms

    def summary(self) -> str:
        """A sentence to print beside a predicted downtime."""
        logged, expected = (
            format_duration(ms / self.observed_ms * YEAR, 3)
            for ms in (self.without_majority_ms, self.expected_ms)
        )
        losses = f"{self.majority_losses:,} loss{'es' * (self.majority_losses != 1)}"
        return (
            f"The incident log's {self.replicas} replicas were without a majority for {logged} a "
            f"year ({losses} in {format_duration(self.observed_ms, 3)}). Independent failures "
            f"would give {expected}."
        )

    def warning(self) -> str | None:
        """What to tell the user if the log refutes the models."""
        if not self.refutes_model:
            return None
        return (
            f"The incident log refutes the model. {self.summary()} Replicas that fail together "
            "have a common cause, which the model lacks, so every predicted downtime is too low."
        )

    @classmethod
    def read(cls, table: Mapping[str, Parameter], rates: PaperParameters) -> "LoggedDowntime":
        """The [incidents] `table`, tested against `rates`."""
        replicas, losses = _count(table, "replicas", 1), _count(table, "majority_losses", 0)
        observed, without = _duration(table, "observed"), _duration(table, "without_majority")
        if not without <= observed or not observed:
            raise InputError("observed: should be above zero, and at least without_majority.")
        share, losses_per_ms = _independent(replicas, rates)
        expected_ms, expected_losses = share * observed, losses_per_ms * observed
        too_long = expected_ms < _TIME_LEVEL * without
        too_often = losses > 0 and special.pdtrc(losses - 1, expected_losses) < _COUNT_LEVEL
        refuted = bool(too_long or too_often)
        return cls(replicas, observed, without, losses, expected_ms, expected_losses, refuted)


def incidents_table(
    replicas: int, observed_ms: float, without_majority_ms: float, losses: int
) -> dict[str, Parameter]:
    return {
        "replicas": setting(replicas, unit=""),
        "observed": setting(observed_ms),
        "without_majority": measured(without_majority_ms, losses, note="from an incident log"),
        "majority_losses": measured(losses, losses, unit="", note="from an incident log"),
    }


def _independent(replicas: int, rates: PaperParameters) -> tuple[float, float]:
    """The share of time without a majority, and how often one is lost, per millisecond."""
    failure_rates = {kind: 1 / getattr(rates, f"{kind}_mttf") for kind in CRASHES}
    failure_rates["hardware"] += 1 / rates.data_plane_mttf
    odds = sum(rate * getattr(rates, f"{kind}_repair") for kind, rate in failure_rates.items())
    down, spare = odds / (1 + odds), (replicas - 1) // 2
    lost = float(special.bdtrc(spare, replicas, down))
    none_to_spare = float(special.bdtrc(spare - 1, replicas, down)) - lost if spare else 1 - lost
    return lost, none_to_spare * (replicas - spare) * sum(failure_rates.values())


def _count(table: Mapping[str, Parameter], name: str, least: int) -> int:
    value = table[name].value if name in table else None
    if type(value) is not int or not least <= value < 2**31:
        raise InputError(f"{name}: should be a count of {least} or more.")
    return value


def _duration(table: Mapping[str, Parameter], name: str) -> float:
    entry = table.get(name)
    if not (entry and entry.unit and isinstance(entry.value, int | float)):
        raise InputError(f"{name}: should be a duration such as '2h'.")
    if math.isinf(entry.value):
        raise InputError(f"{name}: should be finite.")
    return entry.value
