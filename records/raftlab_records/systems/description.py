"""The description of a system: the type, and the reader of the TOML files beside this one."""

import json
import pkgutil
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from raftlab_records.durations import parse_duration, parse_range
from raftlab_records.errors import InputError, choices
from raftlab_records.systems.profile import RaftProfile, checked_field
from raftlab_records.systems.timer_rule import TimerRule
from raftlab_records.systems.timers import Timers

_FOLDER = Path(__file__).parent
SHIPPED = _FOLDER / "costs"
_TEXTBOOK_SETTINGS = (
    "# Election timeout {timeout_ms} to {timeout_end_ms} ms, heartbeat {heartbeat_ms} ms"
)
_SERVER_KEYS = (
    *("command", "client_command", "peers", "values", "files", "packages", "start_within", "front"),
    *("write", "read", "status"),
)
# What the models need of a user's description. A command may hold a secret, so it is left out.
_MODEL_KEYS = ("name", "file", "has_bundle", "sizes", "reads", "timers", "retry_pauses", "settings")


@dataclass(frozen=True)
class System:
    """One RAFT implementation. Each field is a key of its file; the defaults are textbook RAFT."""

    name: str
    driver: str | None = None  # 'module:Class'
    backends: tuple[str, ...] = ("local", "docker", "vm", "ssh")
    file: str | None = None  # the path of a user's system file
    # How to start it and speak to it, for one whose driver takes that from the description.
    server: Mapping[str, Any] = field(default_factory=dict)
    sizes: tuple[int, ...] = ()  # if it runs only with these numbers of replicas
    largest_swept_bytes: int | None = None  # if the largest values would break its replication
    has_bundle: bool = True  # a component that can stop inside a living process
    in_karaf: bool = False  # whether that is an OSGi bundle, whose repair waits for a debounce
    reads: tuple[str, ...] = ()  # the kinds of read that it has: "linearizable", "local"
    observable: bool = False  # whether `raftlab observe` reads its metrics
    timers: TimerRule | None = None  # None if only its driver knows
    # For keys that an experiment leaves out, by table. "workload" has the client's retry rule.
    defaults: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    # Of a client of its own that backs off: the pauses between its tries. The last is repeated.
    retry_pauses_ms: tuple[float, ...] = ()

    profile: RaftProfile = field(default_factory=RaftProfile)
    # By version, oldest first: the fields of the profile that changed with it.
    since: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    assumed_version: str | None = None  # if none is known; by default the oldest
    unknown_version: str = ""  # what to tell the user then
    pre_vote_flag: str | None = None  # turns pre-vote on, if driver.pre_vote gives that choice
    # 'module:function' for the fields of the profile that follow from [driver] options. It gets the
    # options that the system ships with, and then the experiment's.
    profile_function: str | None = None
    stock_options: Mapping[str, Any] = field(default_factory=dict)

    # What a plan prints; or the 'module:function' that writes it, from timers and [driver] options.
    settings: str = _TEXTBOOK_SETTINGS
    settings_function: str | None = None
    tried_timeouts_ms: tuple[float, ...] = ()  # if there are any, a plan advises no others
    # The fields of the profile that a plan must leave alone, each with the reason.
    unsettable: Mapping[str, str] = field(default_factory=dict)

    def version_rules(self, version: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of the profile that depend on the version. [driver] `options` go before it."""
        numbers = version_numbers(version) or version_numbers(self.assumed_version)
        rules = {key: getattr(self.profile, key) for each in self.since.values() for key in each}
        for first, changes in self.since.items():
            if numbers >= version_numbers(first):
                rules |= changes
        return rules | self.option_rules(options) if rules else {}

    def option_rules(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of the profile that follow from the [driver] `options`."""
        rules: dict[str, Any] = {}
        if self.profile_function:
            rules = pkgutil.resolve_name(self.profile_function)(self.stock_options, options)
        if self.pre_vote_flag and options.get("pre_vote") is not None:
            rules["pre_vote"] = bool(options["pre_vote"])
        return rules

    def settings_for(self, timers: Timers, options: Mapping[str, Any], pre_vote: bool) -> str:
        """Lines to copy into its configuration, with comments that say where they go."""
        if self.settings_function:
            return str(pkgutil.resolve_name(self.settings_function)(timers, options))
        # Not format(), since a script has braces of its own.
        text = self.settings.replace("{timeout_ms}", f"{timers.election_min_ms:g}")
        text = text.replace("{timeout_end_ms}", f"{timers.election_max_ms:g}")
        text = text.replace("{heartbeat_ms}", f"{timers.heartbeat_ms:g}")
        return f"{text} {self.pre_vote_flag}" if pre_vote else text


@cache
def built_in_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


@cache
def system_named(name: str) -> System:
    """The description of a built-in system. Any other is described as textbook RAFT."""
    return system_from(built_in_table(name)) if name in built_in_names() else System(name)


def built_in_table(name: str) -> dict[str, Any]:
    """A file with `like` takes the keys and tables that it leaves out from that other system."""
    data = tomllib.loads((_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    return built_in_table(data.pop("like")) | data if "like" in data else data


def summary_of(table: Mapping[str, Any]) -> str:
    """A user's description as one line of JSON, with only what the models need."""
    return json.dumps({key: table[key] for key in _MODEL_KEYS if key in table})


@cache
def system_summarised(summary: str) -> System:
    """The inverse of `summary_of`. The text may come from a parameter file."""
    try:
        return system_from(json.loads(summary_of(json.loads(summary))))
    except (TypeError, ValueError, KeyError, AttributeError, RecursionError):
        raise InputError("its description of the system is damaged. Fit the run again.") from None


def system_from(table: Mapping[str, Any]) -> System:
    """From the keys and tables of a description, whose `like` has been filled in."""
    data = _in_milliseconds(dict(table), "tried_timeouts", "retry_pauses")
    data["server"] = {key: data.pop(key) for key in _SERVER_KEYS if key in data}
    data["backends"] = tuple(data.get("backends", System.backends))
    data["sizes"], data["reads"] = tuple(data.get("sizes", ())), tuple(data.get("reads", ()))
    data["profile"] = profile_of("", own=data.get("profile"))
    if rule := dict(data.get("timers", {})):
        low, high = parse_range(rule.pop("election_timeout"))
        default = Timers(low, high, parse_duration(rule.pop("heartbeat")))
        rule = _in_milliseconds(rule, "spread", "shortest", "longest", "tick")
        data["timers"] = TimerRule(default, **rule)
    return System(**data)


def profile_of(
    raft: str, options: Mapping[str, Any] | None = None, own: Mapping[str, Any] | None = None
) -> RaftProfile:
    """The profile of the implementation `raft`, run with the [driver] table `options`.

    `own` is what a run recorded, or a third party's driver said of itself: fields of `RaftProfile`,
    and optionally `like`, the name of a built-in system to start from. Raises InputError for a
    wrong key or value in it.
    """
    options, own = options or {}, dict(own or {})
    system = base = system_named(raft)
    if (like := own.pop("like", None)) is not None:
        if like not in built_in_names():
            raise InputError(f"The profile of {raft}: like: {choices(str(like), built_in_names())}")
        base = system_named(like)
    rules = system.version_rules(options.get("version"), options) or base.option_rules(options)
    rules |= {key: checked_field(raft, key, value) for key, value in own.items()}
    return replace(base.profile, **rules)


def driver_options(table: dict[str, Any], raft: str) -> dict[str, Any]:
    """An experiment's [driver] table as `raft` gets it: [driver.NAME] is for that one alone."""
    own = {name: table[name] for name in built_in_names() if isinstance(table.get(name), dict)}
    options: dict[str, Any] = own.get(raft, {})
    return {key: value for key, value in table.items() if key not in own} | options


def version_numbers(version: str | None) -> tuple[int, ...]:
    """(3, 5, 9) for "3.5.9" or "v3.5.9-rc.1". Empty if the version is not known."""
    found = re.match(r"v?(\d{1,9}(?:\.\d{1,9}){1,2})", version or "")
    return tuple(map(int, found[1].split("."))) if found else ()


def is_version(text: object) -> bool:
    return isinstance(text, str) and bool(version_numbers(text))


def _in_milliseconds(table: dict[str, Any], *keys: str) -> dict[str, Any]:
    for key in table.keys() & keys:
        given = table.pop(key)
        is_list = isinstance(given, list)
        table[f"{key}_ms"] = tuple(map(parse_duration, given)) if is_list else parse_duration(given)
    return table
