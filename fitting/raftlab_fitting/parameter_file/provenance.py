"""The [calibration] table: the cases behind a fit, and what their runs said about them."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError
from raftlab_records.formats.parameters import Parameter, measured, setting

ORIGIN = "calibration"
EMULATED = "emulated"  # an entry of that table, if the cases ran under software emulation
REFUTED = "The model disagrees with its own calibration, so it vouches for nothing."


@dataclass(frozen=True)
class Provenance:
    """What is known of the runs on which one implementation was calibrated.

    Attributes:
        flags: Reasons to distrust the runs' timings, each as "CASE: text".
        findings: What the cluster was seen to do wrong, each as "CASE: text".
        driver_options: Each distinct [driver] table of the runs. Empty if the file does not say.
        failovers: How many failures of a leader were seen to end in an election.
        sample_sizes: The number of samples behind each measured component, by its name.
        refuted: A sentence for each scenario of the runs whose outages refute the fitted model.
            With any, the model vouches for nothing.
        analytic_refuted: The same for the analytic model. With any, only that model is silenced.
        shortfalls_ms: Pairs of a predicted quantile of those outages and the longer time that the
            runs show it to reach, whether or not that is enough to refute the model.
    """

    flags: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    driver_options: list[dict[str, Any]] = field(default_factory=list)
    failovers: int = 0
    sample_sizes: dict[str, int] = field(default_factory=dict)
    refuted: list[str] = field(default_factory=list)
    analytic_refuted: list[str] = field(default_factory=list)
    shortfalls_ms: list[tuple[float, float]] = field(default_factory=list)

    def padded(self, predicted_ms: Floats) -> Floats:
        """Predicted outages, made longer by as much as the model fell short of its own runs.

        A shortfall counts in proportion for shorter outages than its own, and in full for longer.
        """
        padded_ms = predicted_ms
        for expected_ms, shown_ms in self.shortfalls_ms:
            share = np.minimum(predicted_ms / expected_ms, 1)
            padded_ms = np.maximum(padded_ms, predicted_ms + share * (shown_ms - expected_ms))
        return padded_ms

    def analytic_warnings(self) -> list[str]:
        """A sentence if the analytic model is refuted and the simulator is not."""
        if self.refuted or not self.analytic_refuted:
            return []
        return [" ".join([REFUTED.replace("model", "analytic model"), *self.analytic_refuted])]

    @staticmethod
    def was_checked(table: Mapping[str, Parameter], raft: str) -> bool:
        """Whether the fit behind the [calibration] `table` held its models against its runs."""
        return _key(raft, "analytic_refuted") in table

    def entries(self, raft: str) -> dict[str, Parameter]:
        """This record as entries of [calibration]. Each component stores its own sample size."""
        options = tuple(
            tuple(f"{key}={json.dumps(value, default=str)}" for key, value in table.items())
            for table in self.driver_options
        )
        return {
            _key(raft, "flags"): measured(tuple(self.flags), len(self.flags), unit=""),
            _key(raft, "findings"): measured(tuple(self.findings), len(self.findings), unit=""),
            _key(raft, "driver_options"): setting(options, unit=""),
            _key(raft, "failovers"): measured(self.failovers, self.failovers, unit=""),
            _key(raft, "refuted"): measured(tuple(self.refuted), len(self.refuted), unit=""),
            _key(raft, "analytic_refuted"): measured(
                tuple(self.analytic_refuted), len(self.analytic_refuted), unit=""
            ),
            _key(raft, "shortfalls"): measured(tuple(self.shortfalls_ms), len(self.shortfalls_ms)),
        }

    @classmethod
    def read(
        cls, table: Mapping[str, Parameter], raft: str, sample_sizes: dict[str, int]
    ) -> "Provenance":
        """The record of `raft` in the [calibration] `table`."""

        def listed(name: str) -> list[Any]:
            value = table[_key(raft, name)].value if _key(raft, name) in table else ()
            return list(value) if isinstance(value, tuple) else [value]

        # Where a file has no count: each failover gave these two costs a sample.
        costs = (sample_sizes.get(name, 0) for name in ("vote_cost", "search_cost"))
        failovers, *more = listed("failovers") or [max(costs)]
        if more or type(failovers) is not int or failovers < 0:
            raise InputError(f"{_key(raft, 'failovers')}: should be a count.")
        return cls(
            flags=list(map(str, listed("flags"))),
            findings=list(map(str, listed("findings"))),
            driver_options=[_options(each) for each in listed("driver_options")],
            failovers=failovers,
            sample_sizes=sample_sizes,
            refuted=list(map(str, listed("refuted"))),
            analytic_refuted=list(map(str, listed("analytic_refuted"))),
            shortfalls_ms=[_shortfall(each, raft) for each in listed("shortfalls")],
        )


@dataclass(frozen=True)
class Scope:
    """What parameters can vouch for. Each tuple has the values of the calibration's cases."""

    record: Provenance  # with what its own outages say of its model
    value_bytes: tuple[int, ...] = ()  # empty if the cost of a write was typed in
    write_gaps_ms: tuple[float, ...] = ()  # zero for writes back to back
    clients: tuple[int, ...] = ()
    had_loss: bool = False
    fail_together: bool = False  # an incident log refutes that replicas fail independently
    unexplained_elections: bool = False  # the observed cluster had more than the model gives it
    timeouts_ms: tuple[float, ...] = ()  # the least election timeout
    shared_cores: tuple[int, ...] = ()  # empty if they are known to be of another machine
    size_factor: float = 1.0  # of a write's cost in the first case


def _key(raft: str, name: str) -> str:
    return f"{raft.replace('.', '_')}_{name}"


def _shortfall(pair: object, raft: str) -> tuple[float, float]:
    match pair:
        case (float() as expected, float() as shown) if 0 < expected <= shown < math.inf:
            return expected, shown
    raise InputError(f"{_key(raft, 'shortfalls')}: should be pairs of a duration and a longer one.")


def _options(pairs: object) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for pair in pairs if isinstance(pairs, tuple) else (pairs,):
        key, _, text = (part.strip() for part in str(pair).partition("="))
        options[key] = text
        with suppress(ValueError):  # a bare word stays a word
            options[key] = json.loads(text)
    return options
