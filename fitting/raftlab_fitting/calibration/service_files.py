"""Enters what was measured on a cluster in service into a parameter file: a trace, or pings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.distributions.means import measured_mean, repair_interval
from raftlab_model.calibrated.components import levels
from raftlab_model.calibrated.in_service import TRACE, measured_in_service
from raftlab_records.formats.parameters import ParameterTables, measured
from raftlab_records.reader.samples import Sample

_TABLE_LEVELS = levels(41).clip(1e-4, 1 - 1e-4)


def with_trace(
    tables: ParameterTables, repairs: Mapping[str, Sample], file_name: str
) -> ParameterTables:
    """The tables with the mean and the quantiles of each kind of repair in a watchdog's trace."""
    paper, shapes = dict(tables.get("paper", {})), dict(tables.get(TRACE, {}))
    note = f"from {file_name}"
    for kind in ("bundle", "process"):
        if kind not in repairs or all(repairs[kind].censored):
            continue
        times, censored = np.array(repairs[kind].values), np.array(repairs[kind].censored, bool)
        mean = measured_mean(times, censored, note)
        paper[f"watchdog_{kind}_repair"] = replace(mean, interval=repair_interval(times, censored))
        quantiles = CensoredSample.of(times, censored).quantile(_TABLE_LEVELS).clip(max=times.max())
        table = tuple(float(f"{ms:.5g}") for ms in quantiles)
        shapes[f"{kind}_repair"] = measured(table, len(times), note=note)
    return tables | {"paper": paper} | ({TRACE: shapes} if shapes else {})


def with_pings(tables: ParameterTables, round_trips: Sample, file_name: str) -> ParameterTables:
    """The tables with half the mean round trip as the delay of every link between replicas."""
    halves = np.array(round_trips.values) / 2
    note = f"half the mean round trip in {file_name}"
    delay = measured(float(halves.mean()), len(halves), note=note)
    delays = {"majority_delay": delay, "replica_delay": delay}
    return tables | {"paper": tables.get("paper", {}) | delays}


def dropped_by_refit(before: ParameterTables, after: ParameterTables) -> list[str]:
    """The [paper] entries that came from other files than runs, and no longer do."""
    return [
        name
        for name in before.get("paper", {})
        if measured_in_service(before, name) and not measured_in_service(after, name)
    ]
