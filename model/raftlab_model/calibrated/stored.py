"""The calibrated model in parameters.toml.

[calibrated.RAFT] holds an implementation's components, and [calibrated.RAFT.settings] the cluster
that they were measured on. A setting that differed between cases lists each value.
[calibrated.RAFT.profile] has the fields of its `RaftProfile` that its name does not imply,
and those that depend on its version. A rule that no run could tell has the note `NOT_DETERMINED`.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from raftlab_model.calibrated import in_service
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import (
    COMPONENTS,
    REPLAYED_ENTRIES,
    Components,
    components_from,
    median_of,
)
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.parameters import Parameter, ParameterTables, setting
from raftlab_records.systems.description import profile_of, system_named
from raftlab_records.systems.profile import RaftProfile

NOT_DETERMINED = "not determined"

_PREFIX, _SETTINGS, _PROFILE = "calibrated.", ".settings", ".profile"
_DURATIONS = (
    "election_min",
    "election_max",
    "heartbeat",
    "tick",
    "delay",
    "jitter",
    "client_delay",
    "write_gap",
    "client_timeout",
    "retry_pause",
    "poll",
    "disk_sync",
)
_PLAIN = {
    "replicas": int,
    "entry": str,
    "watchdog": bool,
    "shared_cores": int,
    "log_entries": int,
    "clients": int,
    "value_bytes": int,
    "loss": float,
    "description": str,
}


@dataclass(frozen=True)
class Calibrated:
    """What a parameter file holds on one RAFT implementation, as `read_calibrated` returns it.

    Pass `cluster` (or a changed copy) and `components` to `predict_write` or `predict_failure`.
    Durations are in milliseconds.
    """

    components: Components
    cluster: Cluster  # of the first case, with all links alike and the longest log of any
    measured: dict[str, list[Any]]  # each setting's values, by its name in the file
    assumed: frozenset[str]  # the components that were not measured
    # The [paper] entry that took the place of a component, or of the setting "delay".
    replaced: dict[str, str] = field(default_factory=dict)


def settings_of(cluster: Cluster) -> dict[str, Any]:
    derived = {
        "election_min": cluster.election_ms[0],
        "election_max": cluster.election_ms[1],
        "delay": float(cluster.links.mean()),
        "client_delay": float(cluster.client_delays.mean()),
    }
    own = {each.name.removesuffix("_ms"): vars(cluster)[each.name] for each in fields(cluster)}
    return {name: (own | derived)[name] for name in (*_PLAIN, *_DURATIONS)}


def tables_for(clusters: Sequence[Cluster], components: dict[str, Parameter]) -> ParameterTables:
    table = table_name(clusters[0].raft)
    each = [settings_of(cluster) for cluster in clusters]
    settings = {}
    for name in each[0]:
        values = tuple(dict.fromkeys(case[name] for case in each))
        if values == ("",):  # only a user's system has a description here
            continue
        value = values if len(values) > 1 else values[0]
        settings[name] = setting(value, unit="" if name in _PLAIN else "ms")
    tables = {table: components, table + _SETTINGS: settings}
    raft = clusters[0].raft
    by_version = system_named(raft).version_rules(None, {})
    if clusters[0].profile or by_version:
        implied = asdict(profile_of(raft))
        tables[table + _PROFILE] = {
            name: setting(value, unit="")
            for name, value in asdict(clusters[0].raft_profile).items()
            if (value != implied[name] or name in by_version) and name != "undetermined"
        }
    return tables


def implementations(tables: ParameterTables) -> list[str]:
    names = (name.split(".")[1] for name in tables if name.startswith(_PREFIX))
    return list(dict.fromkeys(names))


def read_calibrated(tables: ParameterTables, raft: str | None = None) -> Calibrated:
    """Return the calibration of the implementation `raft` from a parameter file's `tables`.

    `raft` may be left out if the file holds only one. Restart times from a watchdog's trace, and a
    link delay from ping, take the place of the runs' own. Raises InputError if the calibration is
    missing or has a bad value; the caller should put the file's name before the message.
    """
    known = implementations(tables)
    if not known:
        raise InputError("it has no [calibrated.RAFT] table. Make one with `raftlab fit RUN`.")
    if raft is None and len(known) > 1:
        raise InputError(f"it holds {' and '.join(known)}. Choose one with --raft.")
    raft = raft or known[0]
    table = table_name(raft)
    if table not in tables:
        raise InputError(f"it was not calibrated on {raft}. {choices(raft, known)}")
    measured = {name: [value] for name, value in settings_of(Cluster()).items()}
    for name, parameter in tables.get(table + _SETTINGS, {}).items():
        try:
            measured[name] = _values(name, parameter)
        except InputError as error:
            raise InputError(f"{table}{_SETTINGS}.{name}: {error}") from None
    first = {name + "_ms" * (name in _DURATIONS): values[0] for name, values in measured.items()}
    first["log_entries"] = max(measured["log_entries"])  # a short one would flatter restarts
    election = first.pop("election_min_ms"), first.pop("election_max_ms")
    replaced = {}
    if (delay := in_service.link_delay(tables)) is not None:
        first["delay_ms"], replaced["delay"] = delay, "majority_delay"
    if first["entry"] not in ("leader", "follower", "any") and first["entry"][1:].isdecimal():
        first["entry"] = "any"  # the name of a replica means nothing in another cluster
    cluster = Cluster(raft=raft, election_ms=election, profile=_profile(tables, raft), **first)
    _ = cluster.system  # so that a damaged description is reported with its file
    own = components_from(tables[table], table)
    replay_ms = median_of(own, "replay_cost") * cluster.log_entries / REPLAYED_ENTRIES
    components, sources = in_service.with_restarts(tables, tables[table], own, replay_ms)
    entries = tables[table] | {name: tables["paper"][key] for name, key in sources.items()}
    fitted = {name for name, parameter in entries.items() if parameter.source == "measured"}
    if syncs := in_service.sync_time(tables):
        components = {**components, "sync_time": syncs}
        fitted.add("sync_time")
    assumed = frozenset(COMPONENTS) - fitted
    return Calibrated(components, cluster, measured, assumed, replaced | sources)


def table_name(raft: str) -> str:
    return _PREFIX + raft.replace(".", "_")


def _profile(tables: ParameterTables, raft: str) -> RaftProfile | None:
    entries = tables.get(table_name(raft) + _PROFILE)
    if system_named(raft).pre_vote_flag and table_name(raft) + _SETTINGS in tables:
        # A stored calibration may name pre-vote only where it was on.
        entries = {"pre_vote": setting(False, unit="")} | (entries or {})
    if entries is None:
        return None
    own = {name: entry.value for name, entry in entries.items()}
    open_rules = tuple(name for name, entry in entries.items() if is_undetermined(entry))
    return profile_of(raft, own={"undetermined": open_rules} | own)


def is_undetermined(entry: Parameter) -> bool:
    return entry.source == "assumed" and entry.note.startswith(NOT_DETERMINED)


def _values(name: str, parameter: Parameter) -> list[Any]:
    if name not in _PLAIN and name not in _DURATIONS:
        raise InputError(f"unknown key. {choices(name, (*_PLAIN, *_DURATIONS))}")
    given = list(parameter.value) if isinstance(parameter.value, tuple) else [parameter.value]
    if not given:
        raise InputError("should not be an empty list.")
    if name in _DURATIONS:
        durations = [Parameter(value, parameter.unit).duration() for value in given]
        if not math.isfinite(sum(durations)):
            raise InputError("should be finite.")
        return durations
    kind = _PLAIN[name]
    if any(type(v) is not kind or (isinstance(v, int | float) and v < 0) for v in given):
        wanted = {int: "a count", float: "a fraction", str: "a word", bool: "true or false"}[kind]
        raise InputError(f"should be {wanted}, not {parameter.value!r:.60}.")
    return given
