"""Reads a user's system file into the same table as a built-in system's description.

The fields' docstrings become its JSON Schema, which is the users' reference.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import jmespath
from pydantic import AfterValidator, Field, model_validator

from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError, choices, prefixed
from raftlab_records.settings import DurationRange, PositiveDuration, Settings, read_toml, validate
from raftlab_records.systems.description import built_in_names, built_in_table, system_from
from raftlab_testbed.drivers.system_file.templates import PLACEHOLDER, content_type_of

_DRIVER = "raftlab_testbed.drivers.system_file.driver:SystemFileDriver"
_OF_A_PEER = ("name", "number", "address")
_TIMERS = ("timeout_ms", "timeout_end_ms", "heartbeat_ms")
_OF_A_MEMBER = (
    *_OF_A_PEER,
    *("folder", "peers", "peer_address", "client_address", "host", "peer_port", "client_port"),
    *_TIMERS,
)
_OF_A_JAVA_FRONT = ("class_path",)
_USUAL_HEARTBEATS = 10  # in the least timeout


def _refuse_unknown(key: str, templates: Iterable[str], known: Iterable[str]) -> None:
    allowed = list(known)
    for name in PLACEHOLDER.findall(" ".join(templates)):
        if name not in allowed:
            raise InputError(f"{key}: {{{name}}} is no placeholder here. {choices(name, allowed)}")


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,39}", text):
        raise InputError("should be one word of letters, digits, - and _, such as 'kv'.")
    if text in built_in_names():
        raise InputError(f"{text} is built in. Choose another name.")
    return text


def _request(text: str) -> str:
    if not re.fullmatch(r" *(GET|PUT|POST|PATCH) +/[!-~]* *", text):
        raise InputError(f"should be a method and a path, such as 'GET /status', not {text!r:.60}.")
    return text


def _body(text: str) -> str:
    if content_type_of(text) == "application/json":
        try:
            json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f'is not valid JSON: {error}. Write "{{value}}" in quotes.') from None
    return text


def _expression(text: str) -> str:
    try:
        jmespath.compile(text)
    except (ValueError, RecursionError):
        example = "\"state == 'Leader'\""
        raise InputError(f"{text!r:.60} is no JMESPath expression, such as {example}.") from None
    # To JMESPath, double quotes name a field. Two fields that are both absent are equal.
    if re.search(r'[=!]=\s*("|(true|false)\b)', text):
        raise InputError("JMESPath wants 'text' in single quotes, and `true` in backticks.")
    return text


Expression = Annotated[str, AfterValidator(_expression)]
Word = Annotated[str, Field(pattern=r"^[^\x00]*$")]
Command = Annotated[list[Word], Field(min_length=1)]
Codes = list[Annotated[int, Field(ge=300, le=599)]]


class _Request(Settings):
    request: Annotated[str, AfterValidator(_request)]
    """A method and a path, such as "PUT /keys/{key}". Placeholders are escaped for a URL."""
    body: Annotated[str, AfterValidator(_body)] = ""
    """JSON, a form such as "value={value}", or plain text. Placeholders are escaped to suit."""

    def check_placeholders(self, table: str, *needed: str) -> None:
        _refuse_unknown(table, (self.request, self.body), needed)
        for name in needed:
            if f"{{{name}}}" not in self.request + self.body:
                raise InputError(f"{table}: its request or its body needs {{{name}}}.")


class WriteRequest(_Request):
    not_applied: Codes = Field(default_factory=list)
    """The codes by which the server promises that it did nothing. Any other failure leaves the
    outcome unknown."""


class ReadRequest(_Request):
    value: Expression | None = None
    """If the reply is JSON: where the value is, in JMESPath."""
    linearizable: Annotated[str, AfterValidator(_request)] | None = None
    """Another request, for linearizable reads. Without it, the server has only local ones."""


class StatusRequest(_Request):
    leads: Expression
    """True if it is the leader, such as "state == 'Leader'"."""
    term: Expression | None = None
    """A number or its digits. Without it, raftlab counts the leaders that it has seen."""
    stands: Expression | None = None
    """True if it is a candidate."""
    has_leader: Expression | None = None
    """True if it knows a leader."""
    commit_index: Expression | None = None
    """Without the two indexes, a member has caught up once it can read the latest write."""
    applied_index: Expression | None = None
    """The last position in the log that it has applied."""

    @model_validator(mode="after")
    def _both_indexes(self) -> Self:
        if (self.commit_index is None) != (self.applied_index is None):
            raise InputError("give both commit_index and applied_index, or neither.")
        return self


class TimersTable(Settings):
    election_timeout: DurationRange = (150.0, 300.0)
    """Needed, at least roughly, if the command has no {timeout_ms}. By default `"150ms..300ms"`."""
    heartbeat: PositiveDuration | None = None
    """By default, a tenth of the least timeout."""


class SystemFile(Settings):
    name: Annotated[str, AfterValidator(_name)]
    """One word, by which runs and parameters know the system."""
    command: Command
    """The words that start one member in the foreground. No shell reads them. A word such as
    ./server or -c=./kv.yaml names a file or folder beside this file, which is copied to the
    replicas' hosts; any other program must be installed there. `raftlab init --system` explains the
    placeholders: {name}, {number}, {folder}, {peer_address}, {client_address}, {host}, {peer_port},
    {client_port}, {address}, {peers}, {timeout_ms}, {timeout_end_ms} and {heartbeat_ms}."""
    peers: Word = "{name}={address}"
    """One member's part of {peers}. It may also hold {number}. By default `"{name}={address}"`."""
    write: WriteRequest
    """It must hold {key} and {value}. Any 2xx means that the write is committed."""
    read: ReadRequest
    """It must hold {key}. The reply is the value, less one final line break; 404 means none."""
    status: StatusRequest
    """The member's own view, as JSON. Its keys from leads on are JMESPath expressions."""
    like: str | None = None
    """libraft or atomix, whose keys this file then has unless it states its own."""
    files: list[Word] = Field(default_factory=list)
    """Further files and folders to copy to the replicas' hosts."""
    packages: list[Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9+.-]+$")]] = Field(default=[])
    """Debian packages for the replicas' image."""
    values: dict[str, Word | int] = Field(default_factory=dict)
    """Further placeholders, by name."""
    start_within: PositiveDuration | None = None
    """How long a member may take to answer, 8s if not given. A start that takes this and four
    timeouts is a mistake."""
    sizes: list[int] = Field(default_factory=list)
    """The numbers of replicas with which it can run. By default, any."""
    client_command: Command | Literal["command"] | None = None
    """Starts a gateway on the client's host, which takes the writes and reads. It has the same
    placeholders, with client as its name. The word "command" repeats the members' command."""
    retry_pauses: list[PositiveDuration] = Field(default_factory=list, max_length=16)
    """The pauses between the tries of that gateway. The last one is repeated."""
    timers: TimersTable | None = None
    """The server's own defaults. An experiment can set only the timers that the command passes on;
    the others are taken to keep their proportion to the least timeout."""
    profile: dict[str, bool | float | str] | None = None
    """Fields of RaftProfile that you know from its source. Those left out are taken to be the
    textbook's, apart from the timer."""
    defaults: dict[str, dict[str, str | int | float | bool]] = Field(default_factory=dict)
    """Values for keys that an experiment leaves out, such as workload.timeout = "2s"."""


def read_system_file(path: Path) -> dict[str, Any]:
    """Raises InputError, with the file and the key, for any mistake that needs no server to see."""
    own = read_toml(path)
    with prefixed(f"{path}: "):
        base = _table_like(own.get("like"))
    inherited = base.keys() & SystemFile.model_fields.keys() - {"name", "timers"}
    file = validate({key: base[key] for key in inherited} | own, SystemFile, str(path))
    table: dict[str, Any] = {"driver": _DRIVER, "has_bundle": False, "peers": file.peers}
    table |= base | own
    table |= {"file": str(path.absolute()), "values": base.get("values", {}) | file.values}
    table["defaults"] = dict(base.get("defaults", {}))
    for name, keys in file.defaults.items():
        table["defaults"][name] = table["defaults"].get(name, {}) | keys
    table.pop("like", None)
    # A system's own client chooses the replica, so its reads are neither local nor of a known kind.
    kinds = ["linearizable"] * bool(file.read.linearizable) + ["local"]
    table["reads"] = [] if file.client_command else kinds
    with prefixed(f"{path}: "):
        _check_placeholders(file, [*table["values"], *_OF_A_JAVA_FRONT * ("front" in base)])
        if file.retry_pauses and not file.client_command:
            raise InputError("retry_pauses: these are of a client_command, and there is none.")
        if file.client_command:
            table.setdefault("backends", ["local", "docker"])
        if file.timers or not base:
            table |= _timer_tables(file, table["defaults"])
        system_from(table)  # checks the profile
    return table


def _table_like(name: object) -> dict[str, Any]:
    if name is None:
        return {}
    tables = {each: built_in_table(each) for each in built_in_names()}
    known = [each for each, table in tables.items() if "command" in table]
    if name not in known:
        raise InputError(f"like: {choices(str(name), known)} For rules, put it under [profile].")
    return tables[str(name)]


def _check_placeholders(file: SystemFile, further: list[str]) -> None:
    _refuse_unknown("command", file.command, [*_OF_A_MEMBER, *further])
    if isinstance(file.client_command, list):
        _refuse_unknown("client_command", file.client_command, [*_OF_A_MEMBER, *further])
    _refuse_unknown("peers", [file.peers], _OF_A_PEER)
    file.write.check_placeholders("write", "key", "value")
    file.read.check_placeholders("read", "key")
    if request := file.read.linearizable:
        own = file.read.model_copy(update={"request": request})
        own.check_placeholders("read.linearizable", "key")
    file.status.check_placeholders("status")


def _timer_tables(file: SystemFile, defaults: dict[str, Any]) -> dict[str, Any]:
    """Which timers can be set follows from the placeholders that the command has."""
    settable = set(PLACEHOLDER.findall(" ".join(file.command))) & set(_TIMERS)
    stated = file.timers or TimersTable()
    is_fixed = "timeout_ms" not in settable
    if is_fixed and "election_timeout" not in stated.model_fields_set:
        raise InputError(
            "command: it has no {timeout_ms}, so say what the server's own is, at least roughly: "
            '[timers] election_timeout = "1s..2s".'
        )
    low, high = map(round, stated.election_timeout)
    beats = round(low / stated.heartbeat) if stated.heartbeat else _USUAL_HEARTBEATS
    if not (high > low >= beats >= 2):
        raise InputError(
            "timers: the election timeout must end later than it starts, and hold at least two "
            "heartbeats of 1 ms."
        )
    kind = "free" if "timeout_end_ms" in settable else "pair"
    if is_fixed or "heartbeat_ms" not in settable:
        kind = "single"
    in_force = {"election_timeout": f"{low}ms..{high}ms", "heartbeat": f"{low // beats}ms"}
    rule = in_force | {
        "kind": kind,
        "least_heartbeats": beats if kind == "single" else 2,
        "usual_heartbeats": beats,
        "spread_share": (high - low) / low,
        "shortest": format_duration(low if is_fixed else beats, 9),
        "longest": format_duration(low, 9) if is_fixed else "1h",
    }
    defaults = defaults | {"cluster": defaults.get("cluster", {}) | in_force}
    return {"timers": rule, "defaults": defaults, "settings": _settings(file)}


def _settings(file: SystemFile) -> str:
    """The words of the command that set a timer, each with the flag before it."""
    words = []
    for before, word in zip(["", *file.command], file.command, strict=False):
        if set(PLACEHOLDER.findall(word)) & set(_TIMERS):
            is_flag = before.startswith("-") and "=" not in before and not word.startswith("-")
            words += [before, word] if is_flag else [word]
    if not words:
        return f"# The timers of {file.name} cannot be set."
    return f"# In the command of every member:\n{' '.join(words)}"
