"""The watchdog's settings file."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from raftlab_records.durations import DAY, MINUTE, SECOND
from raftlab_records.errors import InputError
from raftlab_records.files import decode, read_bytes
from raftlab_records.formats.trace import BUNDLE_DEBOUNCE_MS
from raftlab_records.settings import Duration, PositiveDuration, Settings, load_settings

_MAX_SECRET_BYTES = 2**20
_CONTROLLER_TABLES = ("process", "systemd", "container", "reboot")


def _url(text: str) -> str:
    parts = urlsplit(text)
    if parts.username is not None:
        raise InputError("a URL must hold no user or password; secrets have keys of their own.")
    plain = re.fullmatch(r"[!-~]+", text)
    if not plain or parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise InputError(f"{text!r} is not a URL such as 'http://127.0.0.1:8181/health'.")
    _host(parts.hostname)
    return text


def _host(text: str) -> str:
    try:
        text.encode("idna")
    except UnicodeError:
        raise InputError(f"{text!r} is not a host's name or address.") from None
    return text


def _ssh_address(text: str) -> str:
    if not re.fullmatch(r"([\w.-]+|\[[0-9A-Fa-f:.]+\])(:[1-9][0-9]*)?", text):
        raise InputError(f"{text!r} is not a host such as 'member-2' or '192.0.2.2:8101'.")
    _url(f"http://{text}")
    return text


def _at_most_a_day(ms: float) -> float:
    if ms > DAY:
        raise InputError("must be at most one day.")
    return ms


def _pattern(text: str) -> str:
    try:
        matches_all = re.search(text, "")
    except re.error as error:
        raise InputError(f"{text!r} is not a regular expression: {error}.") from None
    if matches_all:
        raise InputError(f"{text!r} would match every process.")
    return text


def _bundle(text: str) -> str:
    if text.isdecimal() or not re.fullmatch(r"[\w.*-]+(/[\w.-]+)?", text):
        raise InputError(
            f"{text!r} is not a symbolic name such as 'org.example.store', "
            "'org.example.store/1.2.0' or 'org.example.*'."
        )
    return text


def _no_nul(text: str) -> str:
    if "\0" in text:
        raise InputError("must not hold a NUL character.")
    return text


NulFreeText = Annotated[str, AfterValidator(_no_nul)]
Text = Annotated[NulFreeText, Field(min_length=1)]
Host = Annotated[Text, AfterValidator(_host)]
Timeout = Annotated[PositiveDuration, AfterValidator(_at_most_a_day)]
Url = Annotated[str, AfterValidator(_url)]
Port = Annotated[int, Field(ge=1, le=65535)]
Bundles = Annotated[list[Annotated[str, AfterValidator(_bundle)]], Field(min_length=1)]
Count = Annotated[int, Field(ge=0)]
Variable = Annotated[Text, Field(pattern="^[^=]*$")]


class PolicySettings(Settings):
    states: Literal["osgi", "paper"] = "osgi"
    debounce: Duration = BUNDLE_DEBOUNCE_MS
    boot_debounce: Duration = MINUTE
    boot_grace: Duration = 5 * MINUTE
    stuck_limit: PositiveDuration = 5 * MINUTE
    silence_limit: PositiveDuration = MINUTE
    backoff: Duration = SECOND
    backoff_max: Duration = MINUTE
    stable_after: Duration = MINUTE
    escalate_after: Count = 3
    give_up_after: Count = 10
    retry_every: Duration = 5 * MINUTE


class ProcessSettings(Settings):
    command: Annotated[list[NulFreeText], Field(min_length=1)]
    directory: Text = "."
    environment: dict[Variable, NulFreeText] = Field(default_factory=dict)
    pass_env: list[Variable] = Field(default_factory=list)
    log: Text = "controller.log"
    pid_file: Text = "controller.pid"
    match: Annotated[str, AfterValidator(_pattern)] | None = None
    forks: bool = False
    detach: bool = True
    stop_timeout: Duration = 10 * SECOND

    @model_validator(mode="after")
    def _can_be_found(self) -> Self:
        if self.forks and self.match is None and "pid_file" not in self.model_fields_set:
            raise InputError("with forks = true, give the controller's own pid_file, or a match.")
        if self.forks and not self.detach:
            raise InputError("a command that forks is always detached; remove detach = false.")
        return self


class Timeouts(Settings):
    timeout: Timeout = 10 * SECOND
    repair_timeout: Timeout = MINUTE


class MemberSettings(Settings):
    """A table whose question can be put to the cluster's other members too."""

    peers: list[Url] | None = None  # None is unknown; an empty list is a cluster of one
    turn: PositiveDuration = 6 * MINUTE

    def member_urls(self) -> list[str]:
        """This member's first."""
        raise NotImplementedError

    def for_member(self, url: str) -> Self:
        """The same table, aimed at one of `member_urls`."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _peers_are_others(self) -> Self:
        urls = [] if self.peers is None else self.member_urls()
        if len(set(urls)) < len(urls):
            raise InputError("peers lists each other member once; leave out this member's own.")
        return self


class WebMemberSettings(MemberSettings):
    url: Url

    def member_urls(self) -> list[str]:
        return [self.url, *(self.peers or [])]

    def for_member(self, url: str) -> Self:
        return self.model_copy(update={"url": url})


class HttpSettings(WebMemberSettings, Timeouts):
    start_url: Url | None = None
    token_env: Text | None = None
    token_file: Text | None = None
    ca_file: Text | None = None


class ServingSettings(WebMemberSettings):
    user: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    token_env: Text | None = None
    token_file: Text | None = None
    ca_file: Text | None = None
    timeout: Timeout = 10 * SECOND
    limit: PositiveDuration = MINUTE


class SshLogin(Timeouts):
    host: Host
    port: Port = 22
    user: Text
    password_env: Text | None = None
    password_file: Text | None = None
    key_file: Text | None = None
    known_hosts: Text = "~/.ssh/known_hosts"


class KarafSettings(MemberSettings, SshLogin):
    host: Host = "127.0.0.1"
    port: Port = 8101
    bundles: Bundles
    peers: list[Annotated[str, AfterValidator(_ssh_address)]] | None = None

    def member_urls(self) -> list[str]:
        own = _ssh_address(f"[{self.host}]") if ":" in self.host else self.host
        return [
            f"ssh://{address}" if re.search(r":\d+$", address) else f"ssh://{address}:{self.port}"
            for address in (own, *(self.peers or []))
        ]

    def for_member(self, url: str) -> Self:
        parts = urlsplit(url)
        return self.model_copy(update={"host": parts.hostname, "port": parts.port})


class JolokiaSettings(WebMemberSettings, Timeouts):
    user: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    ca_file: Text | None = None
    instance: Annotated[str, Field(pattern=r"^[\w.-]+$")] = "root"
    bundles: Bundles


class RebootSettings(SshLogin):
    command: Text


class ContainerSettings(Timeouts):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]*$")]
    engine: Annotated[str, Field(pattern=r"^(unix|tcp|ssh)://.")]
    stop_timeout: Duration = 10 * SECOND


class SystemdSettings(Timeouts):
    unit: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9:_.@\\-]*$")]
    repair_timeout: Timeout = 5 * MINUTE  # by default systemd allows 90 s to stop, and 90 to start


class MetricsSettings(Settings):
    host: Host = "127.0.0.1"
    port: Port


@dataclass(frozen=True)
class Membership:
    """The cluster that the file names. `limit` is how long a roll call's result has to hold."""

    urls: list[str]  # this member's first
    turn: float
    limit: float

    @property
    def has_peers(self) -> bool:
        return len(self.urls) > 1

    @property
    def asked_alike(self) -> bool:
        """Whether the peers are asked for the same path as this member."""
        return len({urlsplit(url)[2:] for url in self.urls}) == 1


class WatchdogSettings(Settings):
    name: Text = "controller"
    poll: PositiveDuration = SECOND
    trace: Text = "watchdog-trace.csv"
    maintenance_file: Text | None = None
    dry_run: bool = False
    policy: PolicySettings = PolicySettings()
    process: ProcessSettings | None = None
    systemd: SystemdSettings | None = None
    container: ContainerSettings | None = None
    reboot: RebootSettings | None = None
    karaf: KarafSettings | None = None
    jolokia: JolokiaSettings | None = None
    http: HttpSettings | None = None
    serving: ServingSettings | None = None
    metrics: MetricsSettings | None = None

    @model_validator(mode="after")
    def _probes_fit_together(self) -> Self:
        controllers = [t for t in _CONTROLLER_TABLES if getattr(self, t)]
        consoles = [t for t in ("karaf", "jolokia", "http") if getattr(self, t)]
        for tables in (controllers, consoles):
            if len(tables) > 1:
                raise InputError(f"give [{tables[0]}] or [{tables[1]}], not both.")
        if not (controllers or consoles):
            raise InputError(
                "nothing to watch: give [process], [systemd] or [container], "
                "or [karaf], [jolokia] or [http], or one of each."
            )
        if self.reboot and not consoles:
            raise InputError("[reboot] needs [karaf], [jolokia] or [http] to tell when to reboot.")
        if self.serving and (console := self.console):
            if console.peers is not None and self.serving.peers is not None:
                raise InputError(f"give peers in [serving] or in [{consoles[0]}], not in both.")
            if console.peers or "turn" in console.model_fields_set:
                raise InputError(
                    f"move peers and turn from [{consoles[0]}] to [serving]: "
                    "only its URLs tell whether the cluster has a majority."
                )
        return self

    @property
    def controller_table(self) -> str | None:
        return next((name for name in _CONTROLLER_TABLES if getattr(self, name)), None)

    @property
    def longest_timeout(self) -> float:
        """Of all the tables. A process that is being stopped gets some time after SIGKILL too."""
        keys = ("timeout", "repair_timeout", "stop_timeout")
        given = (getattr(table, key, 0.0) for _, table in self for key in keys)
        return max(*given, MINUTE if self.process else 0.0)

    @property
    def console(self) -> MemberSettings | None:
        return self.karaf or self.jolokia or self.http

    @property
    def cluster(self) -> Membership | None:
        """None if the file gives no peers."""
        limit = self.serving.limit if self.serving else self.policy.silence_limit
        for table in (self.serving, self.console):
            if table and table.peers is not None:
                return Membership(table.member_urls(), table.turn, limit)
        return None


def secret_variables(tables: Mapping[str, Any]) -> set[str]:
    """The environment variables that hold the secrets of a watchdog with these tables."""
    return {
        table[key]
        for table in tables.values()
        for key in ("password_env", "token_env")
        if isinstance(table, Mapping) and table.get(key)
    }


class Folder:
    """The folder of a settings file, from which its paths and secrets are found."""

    def __init__(self, file: Path) -> None:
        self.file = file

    def path(self, text: str) -> Path:
        return self.file.absolute().parent / os.path.expanduser(text)

    def existing(self, key: str, text: str) -> Path:
        path = self.path(text)
        if not path.exists():
            raise self.mistake(key, f"{path} does not exist.")
        return path

    def secret(self, key: str, variable: str | None, file: str | None) -> str | None:
        """The secret from the environment `variable` or the `file`; None if neither is given."""
        if variable and file:
            raise self.mistake(f"{key}_env", f"give this or {key}_file, not both.")
        if variable:
            if not os.environ.get(variable):
                raise self.mistake(f"{key}_env", f"the variable {variable} is not set.")
            return os.environ[variable]
        if file:
            path = self.existing(f"{key}_file", file)
            if secret := decode(read_bytes(path, _MAX_SECRET_BYTES), path).strip("\n"):
                return secret
            raise self.mistake(f"{key}_file", f"{path} is empty.")
        return None

    def mistake(self, key: str, problem: str) -> InputError:
        """An error that names the settings file and the key at fault."""
        return InputError(f"{self.file}: {key}: {problem}")


def load(file: Path) -> WatchdogSettings:
    return load_settings(file, WatchdogSettings)
