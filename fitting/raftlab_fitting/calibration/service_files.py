"""Enters what a cluster in service measured into a parameter file: a trace, pings, stalls."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from raftlab_fitting.calibration.costs import TABLE_LEVELS, quantile_table
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.distributions.means import measured_mean, repair_interval
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.samples import Sample
from raftlab_model.calibrated.in_service import TRACE
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import WATCHED_CRASHES
from raftlab_records.formats.observed import Bins, Stalls
from raftlab_records.formats.parameters import ParameterTables, measured

_MOST_EXACT_LENGTHS = 100
_BINS_PER_DOUBLING = 8


def with_trace(
    tables: ParameterTables, repairs: Mapping[str, Sample], file_name: str
) -> ParameterTables:
    """The tables with the mean and the quantiles of each kind of repair in a watchdog's trace."""
    paper, shapes = dict(tables.get("paper", {})), dict(tables.get(TRACE, {}))
    note = f"from {file_name}"
    for kind in WATCHED_CRASHES:
        if kind not in repairs or all(repairs[kind].censored):
            continue
        times, censored = np.array(repairs[kind].values), np.array(repairs[kind].censored, bool)
        mean = measured_mean(times, censored, note)
        paper[f"watchdog_{kind}_repair"] = replace(mean, interval=repair_interval(times, censored))
        quantiles = CensoredSample.of(times, censored).quantile(TABLE_LEVELS).clip(max=times.max())
        shapes[f"{kind}_repair"] = quantile_table(quantiles, len(times), note)
    return tables | {"paper": paper} | ({TRACE: shapes} if shapes else {})


def with_pings(tables: ParameterTables, round_trips: Sample, file_name: str) -> ParameterTables:
    """The tables with half the mean round trip as the delay of every link between replicas."""
    note = f"half the mean round trip in {file_name}"
    delay = measured(round_trips.mean / 2, round_trips.size, note=note)
    delays = {"majority_delay": delay, "replica_delay": delay}
    return tables | {"paper": tables.get("paper", {}) | delays}


def stalls_of_log(log: LoggedStalls, observed_ms: float | None) -> Stalls | None:
    """The log's stalls; None if neither it nor `observed_ms` says how long it covers."""
    lengths, span, notes = log.lengths_ms, log.span_ms, log.sample.remarks.notes
    total = math.fsum(lengths)
    if observed_ms is not None:
        if observed_ms < (least := max(span or 0, total)) or not observed_ms:
            raise InputError(
                f"The log spans at least {format_duration(least)}, but --observed says "
                f"{format_duration(observed_ms)}."
            )
    elif span is None or span < total:
        return None
    elif log.only_stalls and len(lengths) > 1:
        observed_ms = span * len(lengths) / (len(lengths) - 1)
        notes.append(
            f"The log holds only stalls, so it is taken to cover {format_duration(observed_ms)}: "
            "one mean gap for each. If it covers longer, pass --observed, or the rate is too high."
        )
    else:
        observed_ms = span
        notes.append(
            f"Took the log to cover {format_duration(span)}, by its timestamps. If it covers "
            "longer, pass --observed, or the rate is too high."
        )
    bins, ends = _length_bins(lengths), (total, total)
    return Stalls(log.kind.cause, len(lengths), observed_ms, bins, log.kind.shortest_ms, ends)


def _length_bins(lengths_ms: list[float]) -> Bins:
    """Each length exactly, unless they are many: then near neighbours share a bin."""
    counts = sorted(Counter(lengths_ms).items())
    if len(counts) <= _MOST_EXACT_LENGTHS:
        return tuple((ms, ms, count) for ms, count in counts)
    bins: dict[int, tuple[float, float, int]] = {}
    for ms, count in counts:
        step = math.floor(math.log2(ms) * _BINS_PER_DOUBLING)
        low, _, before = bins.get(step, (ms, ms, 0))
        bins[step] = low, ms, before + count
    return tuple(bins.values())
