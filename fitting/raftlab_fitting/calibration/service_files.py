"""Enters what a cluster in service measured into a parameter file: a trace, pings, stalls, fio."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from raftlab_fitting.calibration.costs import TABLE_LEVELS, quantile_table
from raftlab_fitting.distributions.censored import CensoredSample
from raftlab_fitting.distributions.means import measured_mean, repair_interval
from raftlab_fitting.inputs.outputs.fio import DiskTest
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.samples import Sample
from raftlab_model.calibrated.in_service import TRACE
from raftlab_records.durations import UNIT_MS, format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import WATCHED_CRASHES
from raftlab_records.formats.observed import (
    EVERY_MEMBER,
    SHORTEST_STALL_MS,
    Bins,
    Observed,
    ObservedMember,
    Stalls,
    add_stalls,
    read_observed,
    with_observed,
)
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
    bins, span, notes = _stall_bins(log), log.span_ms, log.sample.remarks.notes
    count = log.sample.size
    total, most = (math.fsum(each[end] * each[2] for each in bins) for end in (0, 1))
    if not (log.sample.bins or any(log.sample.censored)):
        total = most = math.fsum(log.lengths_ms)
    if observed_ms is not None:
        if observed_ms < (least := max(span or 0, total)) or not observed_ms:
            raise InputError(
                f"The log spans at least {format_duration(least)}, but --observed says "
                f"{format_duration(observed_ms)}."
            )
    elif span is None or span < total:
        return None
    elif log.only_stalls and count > 1:
        observed_ms = span * count / (count - 1)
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
    ends = total, min(most, observed_ms)
    return Stalls(log.kind.cause, count, observed_ms, bins, log.kind.shortest_ms, ends)


def disk_of_test(test: DiskTest, name: str) -> ObservedMember:
    """fio's syncs, split into ordinary ones and stalls as those of an observed etcd are."""
    ordinary, stalls = [], []
    for low, high, count in (each for each in test.syncs.bins if each.size):
        if high <= SHORTEST_STALL_MS:
            ordinary.append((low, high, count))
            continue
        # A bin ends at a percentile, which is the time of one sync. The others lie anywhere in it.
        floor = max(low, SHORTEST_STALL_MS)
        above = round((count - 1) * math.log(high / floor) / math.log(high / max(low, 1e-3)))
        ordinary.append((low, floor, count - 1 - above))
        stalls += [(floor, high, above), (high, high, 1)]
    syncs, held = (tuple(each for each in bins if each[2]) for bins in (ordinary, stalls))
    member = ObservedMember(name, syncs, sync_mean_ms=None if held else test.syncs.stated_mean)
    if test.runtime_ms is None:
        return member
    count = sum(each[2] for each in held)
    return replace(
        member, stalls=(Stalls("disk", count, test.runtime_ms, held, SHORTEST_STALL_MS),)
    )


def with_disk(tables: ParameterTables, disk: ObservedMember) -> ParameterTables:
    """The tables with a tested disk in the place of that member's earlier one."""
    observed = read_observed(tables) or Observed()
    names = {disk.name, *(member.name for member in observed.members if member.sync_bins)}
    if EVERY_MEMBER in names and len(names) > 1:
        raise InputError(
            "it would hold syncs both for every member and for single ones. Use another file, or "
            "give each disk its --member."
        )
    observed = add_stalls(observed, disk.stalls[0], disk.name)
    members = tuple(
        replace(member, sync_bins=disk.sync_bins, sync_mean_ms=disk.sync_mean_ms)
        if member.name == disk.name
        else member
        for member in observed.members
    )
    return with_observed(tables, replace(observed, members=members))


def _stall_bins(log: LoggedStalls) -> Bins:
    sample, ms = log.sample, UNIT_MS[log.sample.unit]
    lengths = list(zip(log.lengths_ms, sample.censored, strict=True))
    unended = _length_bins([length for length, censored in lengths if censored])
    return (
        *_length_bins([length for length, censored in lengths if not censored]),
        *((low, math.inf, count) for low, _, count in unended),
        *((low * ms, high * ms, count) for low, high, count in sample.bins if count),
    )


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
