"""Measurements of a cluster in service, which take the place of those made in a run.

A watchdog's trace and ping's output are fitted into the [paper] table, since they name no
implementation. They reach the calibrated model from there. Sync times come from [observed].
"""

import math

import numpy as np

from raftlab_model.calibrated.components import Component, Components, levels
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.errors import InputError
from raftlab_records.faults import WATCHED_CRASHES
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import Parameter, ParameterTables

FROM_RUNS = "from the runs"
"""The note on a [paper] entry that repeats what the calibrated model has in more detail."""
TRACE = "trace"
"""The table whose KIND_repair entries are the quantiles of a trace's repair times."""

_EXPONENTIAL = Component(tuple((-np.log1p(-levels(41).clip(0, 1 - 1e-4))).tolist()))


def is_placeholder(entry: Parameter | None) -> bool:
    """Whether nobody gave this value: it is missing, or `fit` filled it in and said why."""
    return entry is None or (entry.source == "assumed" and bool(entry.note))


def measured_in_service(tables: ParameterTables, name: str) -> Parameter | None:
    """The [paper] entry `name`, if it was measured elsewhere than in the calibration's runs."""
    entry = tables.get("paper", {}).get(name)
    if entry is None or entry.source != "measured" or entry.note == FROM_RUNS:
        return None
    # A file whose [calibration] has only `cases` marks a value from runs by an interval alone.
    lacks_notes = set(tables.get("calibration", {})) == {"cases"}
    return None if lacks_notes and entry.interval and not entry.note else entry


def link_delay(tables: ParameterTables) -> float | None:
    """The one-way delay in milliseconds that ping measured, if any."""
    entry = measured_in_service(tables, "majority_delay")
    return None if entry is None else _mean("majority_delay", entry)


def sync_time(tables: ParameterTables) -> Component | None:
    """The ordinary syncs of all the members that were observed, if any were.

    Buckets are coarse, so the quantiles are scaled to the mean that the histograms' sums give.
    """
    observed = read_observed(tables)
    members = [member for member in observed.members if member.sync_bins] if observed else []
    bins = [each for member in members for each in member.sync_bins if each[2]]
    if not bins:
        return None
    low, high, count = np.array(bins, float).T
    high = np.maximum(np.where(np.isinf(high), 2 * low, high), low + 1e-9)
    edges = np.unique([low, high])
    below = ((edges[:, None] - low) / (high - low)).clip(0, 1) @ count / count.sum()
    found = Component(tuple(np.interp(levels(41), below, edges).tolist()), round(count.sum()))
    means = [(m.sync_mean_ms, sum(n for *_, n in m.sync_bins)) for m in members]
    if any(mean is None for mean, _ in means) or not found.mean:
        return found
    return found.scaled(sum((mean or 0) * n for mean, n in means) / found.n / found.mean)


def restart_source(tables: ParameterTables, kind: str, own: Parameter | None) -> str | None:
    """The [paper] entry that takes the place of the component KIND_restart, which is `own`."""
    name = f"watchdog_{kind}_repair"
    entry = tables.get("paper", {}).get(name)
    if entry is None:
        return None
    papers = math.isclose(_mean(name, entry), getattr(PaperParameters(), name))
    changed = entry.source == "assumed" and not papers
    return name if measured_in_service(tables, name) or (changed and is_placeholder(own)) else None


def restart(tables: ParameterTables, kind: str, replay_ms: float) -> Component:
    """A restart with the mean of watchdog_KIND_repair, less the replay that the model adds.

    It has the shape of the trace's repairs, or is exponential if the file has only their mean.
    """
    name, shape = f"watchdog_{kind}_repair", _EXPONENTIAL
    entry = tables["paper"][name]
    if quantiles := tables.get(TRACE, {}).get(f"{kind}_repair"):
        try:
            shape = Component.from_parameter(quantiles)
            if not shape.mean:
                raise InputError("should be above zero.")
        except InputError as error:
            raise InputError(f"{TRACE}.{kind}_repair: {error}") from None
    scaled = shape.scaled(max(_mean(name, entry) - replay_ms, 0) / shape.mean)
    return Component(scaled.quantiles, entry.n or 0)


def with_restarts(
    tables: ParameterTables, own: dict[str, Parameter], components: Components, replay_ms: float
) -> tuple[Components, dict[str, str]]:
    """The components with restart times from service, and the [paper] entry that each came from."""
    found, sources = dict(components), {}
    for kind in WATCHED_CRASHES:
        name = f"{kind}_restart"
        if source := restart_source(tables, kind, own.get(name)):
            found[name], sources[name] = restart(tables, kind, replay_ms), source
    # Where `fit` saw no host fail, it copied the process's restart, so the copy is replaced too.
    copied = components.get("hardware_restart", Component()).quantiles
    if (
        "process_restart" in sources
        and is_placeholder(own.get("hardware_restart"))
        and copied in ((0.0,), components.get("process_restart", Component()).quantiles)
    ):
        found["hardware_restart"] = Component(found["process_restart"].quantiles)
    return found, sources


def _mean(name: str, entry: Parameter) -> float:
    try:
        return float(getattr(PaperParameters.from_table({name: entry}), name))
    except InputError as error:
        raise InputError(f"paper.{error}") from None
