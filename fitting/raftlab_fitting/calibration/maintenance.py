"""Estimates what a hand-over of leadership costs, and how long a new member takes to catch up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from raftlab_fitting.calibration.costs import constant, median_error
from raftlab_fitting.runs.case_data import CaseData, injected_failures
from raftlab_model.calibrated.components import REPLAYED_ENTRIES, Components
from raftlab_model.calibrated.predictions import predict_trials, why_unsupported
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.parameters import Parameter

_TRIALS = 1000
_RESAMPLES = 200
_TELLING_FACTOR = 2  # between the least and the most data, for a slope to mean anything


def hand_over_cost(cases: Sequence[CaseData], components: Components) -> Parameter | None:
    """The time from a clean stop to the next leader, less what the model allows for its ballot."""
    estimates = [np.empty(0)]
    for case in (each for each in cases if each.cluster.raft_profile.hands_over_on_stop):
        for scenario in case.record.scenarios:
            rows = case.repairs[case.repairs["scenario"] == scenario.name]
            times = rows[(rows["role"] == "leader") & ~rows["censored"]]["election_ms"].dropna()
            if not (scenario.definition.stops_cleanly and scenario.failures == 1 and len(times)):
                continue
            failures = replace(
                injected_failures(case, scenario), schedule="trials", target="leader"
            )
            if not why_unsupported(case.cluster, failures):
                found = predict_trials(
                    case.cluster, components, failures, replications=_TRIALS, settle=False
                )
                estimates.append(times.to_numpy(float) - np.median(found.trials["election"]))
    if not len(pooled := np.concatenate(estimates)):
        return None
    note = "from clean stops of the leader"
    return constant(float(np.median(pooled)), median_error(pooled), len(pooled), note)


def replacement_costs(cases: Sequence[CaseData]) -> dict[str, Parameter]:
    """The time from the change of membership until the new member has caught up, by its data.

    Entries and their bytes are told apart only if the cases have values of different sizes.
    """
    rows = np.concatenate([np.empty((0, 3)), *map(_replacements, cases)])
    if not len(rows):
        return {}
    times, entries, megabytes = rows.T
    columns = {"replace_time": (np.ones(len(rows)), "at the data of these runs")}
    if entries.max() > _TELLING_FACTOR * entries.min():
        note = f"for each {REPLAYED_ENTRIES:,} entries"
        columns["replace_entry_cost"] = entries / REPLAYED_ENTRIES, note
    sizes = megabytes / np.maximum(entries, 1)
    if sizes.max() > _TELLING_FACTOR * sizes.min():
        columns["replace_megabyte_cost"] = megabytes, "for each million bytes of values"
    if len(columns) > 1:
        columns["replace_time"] = np.ones(len(rows)), "beside what the data add"
    design = np.column_stack([column for column, _ in columns.values()])
    picks = np.random.default_rng(0).integers(len(rows), size=(_RESAMPLES, len(rows)))
    errors = np.std([optimize.nnls(design[own], times[own])[0] for own in picks], axis=0)
    fitted = zip(columns.items(), optimize.nnls(design, times)[0], errors, strict=True)
    return {name: constant(ms, error, len(rows), note) for (name, (_, note)), ms, error in fitted}


def _replacements(case: CaseData) -> Floats:
    """For each that ended in time: how long it took, the entries, and their values in MB."""
    names = [each.name for each in case.record.scenarios if each.definition.replaces]
    rows = case.repairs[case.repairs["scenario"].isin(names) & ~case.repairs["censored"]]
    entries = case.log_entries_at(rows["at_ms"])
    times = (rows["restart_ms"] + rows["rejoin_ms"]).to_numpy(float)
    return np.column_stack([times, entries, entries * case.record.setup.value_bytes / 1e6])
