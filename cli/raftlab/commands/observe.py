"""raftlab observe."""

import ipaddress
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raftlab.terminal.console import JsonFlag, option, print_json, progress, warn
from raftlab_records.durations import DAY, MINUTE, SECOND, parse_duration
from raftlab_records.errors import InputError, prefixed
from raftlab_records.files import decode, read_bytes

if TYPE_CHECKING:
    from raftlab_fitting.observation.endpoint import Access, Endpoint
    from raftlab_fitting.observation.scrape import Scrape

app = typer.Typer()

_DEFAULT_WATCH_MS = 10 * MINUTE
_DEFAULT_HISTORY_MS = 7 * DAY
_SHORTEST_INTERVAL_MS = 100.0
_URL = re.compile(r"[a-zA-Z]+://")


@app.command()
def observe(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SOURCE]...",
            help="The members' metrics URLs; or files or folders with saved scrapes or answers of "
            "Prometheus. NAME=SOURCE names the member.",
        ),
    ] = None,
    prometheus: Annotated[
        str | None, option("URL", "Read the history that this Prometheus keeps.")
    ] = None,
    match: Annotated[
        list[str] | None, option("LABELS", "Which of its targets, such as 'job=\"etcd\"'.")
    ] = None,
    duration: Annotated[
        str | None,
        option(
            "TIME",
            "How much history to read (7d), how long to watch (10min), or what files cover.",
            "--for",
        ),
    ] = None,
    out: Annotated[
        Path | None, option("FILE", "The parameter file to update. What else it holds is kept.")
    ] = None,
    election_timeout: Annotated[
        str | None, option("TIME", "The cluster's --election-timeout, such as 1000ms.")
    ] = None,
    heartbeat: Annotated[str | None, option("TIME", "Its --heartbeat-interval (100ms).")] = None,
    pre_vote: Annotated[
        bool | None,
        typer.Option("--pre-vote/--no-pre-vote", help="If not the default of its version."),
    ] = None,
    shortest_stall: Annotated[
        str | None, option("TIME", "A sync that takes longer is a stall (128ms).")
    ] = None,
    every: Annotated[str | None, option("TIME", "Between two scrapes of a URL (1s).")] = None,
    ca_file: Annotated[Path | None, option("PEM", "Who signed the servers' certificates.")] = None,
    cert_file: Annotated[Path | None, option("PEM", "The client's certificate.")] = None,
    key_file: Annotated[Path | None, option("PEM", "Its key.")] = None,
    user: Annotated[str | None, option("NAME", "For HTTP basic authentication.")] = None,
    password_env: Annotated[str | None, option("VAR", "The variable with the password.")] = None,
    password_file: Annotated[Path | None, option("FILE", "The file with the password.")] = None,
    token_env: Annotated[str | None, option("VAR", "The variable with a bearer token.")] = None,
    token_file: Annotated[Path | None, option("FILE", "The file with a bearer token.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Calibrate from etcd's metrics or their history in Prometheus."""
    from raftlab.terminal import observation as terminal
    from raftlab_fitting.observation.endpoint import Access
    from raftlab_fitting.observation.prometheus import Prometheus
    from raftlab_fitting.observation.saved import read_scrapes
    from raftlab_fitting.observation.storing import check_destination, save_observation
    from raftlab_fitting.observation.summary import Stated, summarize
    from raftlab_records.formats.observed import SHORTEST_STALL_MS

    stated = Stated(
        election_timeout_ms=_duration("election-timeout", election_timeout),
        heartbeat_ms=_duration("heartbeat", heartbeat),
        pre_vote=pre_vote,
        shortest_stall_ms=_duration("shortest-stall", shortest_stall) or SHORTEST_STALL_MS,
    )
    stated.check()
    if bool(sources) == (prometheus is not None):
        raise InputError("Give either --prometheus URL, or the members' URLs, or files.")
    if match and not prometheus:
        raise InputError("--match goes with --prometheus.")
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file.")
    password = _secret("password", password_env, password_file)
    token = _secret("token", token_env, token_file)
    access = Access(ca_file, cert_file, key_file, _authorization(user, password, token))
    named = [pair for source in sources or () for pair in _named(source)]
    urls = [(name, source) for name, source in named if _URL.match(source)]
    files = [(name, _existing(source)) for name, source in named if not _URL.match(source)]
    if urls and files:
        raise InputError("Give either URLs or saved scrapes: they are not of the same time.")
    if out:  # so that a bad file is refused before the watch, not after it
        check_destination(out)

    if prometheus is not None:
        if every:
            raise InputError("--every applies to the members' URLs, not to --prometheus.")
        server = Prometheus(prometheus, access, match or ())
        for_ms = _duration("for", duration, SECOND) or _DEFAULT_HISTORY_MS
        _warn_of_clear_text(server.endpoint, access)
        with progress() as show:
            scrapes, notes = server.history(for_ms, stated.shortest_stall_ms, show)
    elif urls:
        watch_ms = _duration("for", duration, least_ms=0)
        every_ms = _duration("every", every, _SHORTEST_INTERVAL_MS) or SECOND
        if not out and not as_json and watch_ms != 0:
            warn("Without --out, what is seen will be printed but not saved.")
        for_ms = _DEFAULT_WATCH_MS if watch_ms is None else watch_ms
        scrapes, notes = _watch(urls, access, for_ms, every_ms, stated.shortest_stall_ms)
    else:
        if every or access != Access():
            raise InputError("--every, certificates and credentials apply to URLs, not to files.")
        stated = replace(stated, covered_ms=_duration("for", duration))
        scrapes, notes = read_scrapes(files, stated.shortest_stall_ms)
    found = summarize(scrapes, stated, notes)

    # Neither a full disk nor a closed pipe may lose the result of a long watch.
    try:
        if as_json:
            print_json(terminal.as_json(found, out))
        else:
            terminal.print_observation(found)
    finally:
        if out:
            save_observation(found.observed, out, warn)
    if not as_json:
        terminal.print_next_steps(out)


def _watch(
    urls: list[tuple[str | None, str]],
    access: "Access",
    for_ms: float,
    every_ms: float,
    shortest_stall_ms: float,
) -> tuple[list["Scrape"], list[str]]:
    from raftlab_fitting.observation.endpoint import Endpoint
    from raftlab_fitting.observation.watch import watch

    endpoints = [Endpoint(url, access, name) for name, url in urls]
    names = [endpoint.name for endpoint in endpoints]
    for endpoint in endpoints:
        if names.count(endpoint.name) > 1:
            raise InputError(f"{endpoint.name} is given twice. Name each member once: NAME=URL.")
        _warn_of_clear_text(endpoint, access)
    with progress() as show:
        return watch(endpoints, for_ms, every_ms, shortest_stall_ms, show, warn)


def _warn_of_clear_text(endpoint: "Endpoint", access: "Access") -> None:
    if access.authorization and not endpoint.tls and not _is_loopback(endpoint.host):
        warn(f"The credentials go to {endpoint.label} in clear text.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _named(source: str) -> list[tuple[str | None, str]]:
    """URLs may also be joined by commas, as in etcdctl's --endpoints."""
    if os.path.exists(source):
        return [(None, source)]
    parts = re.split(rf",(?=(?:[^=,/]+=)?{_URL.pattern})", source)
    matches = (re.fullmatch(r"(?:([^=/*]+)=)?(.*)", part, re.DOTALL) for part in parts)
    return [(match[1], match[2]) for match in matches if match]


def _existing(source: str) -> Path:
    if os.path.exists(source):
        return Path(source)
    if re.search(r":\d+(/|$)", source):
        raise InputError(
            "A source is neither a file nor a URL. Start URLs with http:// or https://."
        )
    raise InputError(f"{source}: there is no such file or folder.")


def _duration(flag: str, text: str | None, least_ms: float = 1.0) -> float | None:
    if text is None:
        return None
    with prefixed(f"--{flag}: "):
        ms = parse_duration(text)
    if ms < least_ms:
        raise InputError(f"--{flag}: should be at least {least_ms:g}ms.")
    return ms


def _secret(what: str, variable: str | None, file: Path | None) -> str | None:
    """Errors do not quote the variable's name, in case the secret itself was given for it."""
    if variable is not None and file:
        raise InputError(f"Give --{what}-env or --{what}-file, not both.")
    if file:
        if secret := decode(read_bytes(file, 2**20), file).rstrip("\n"):
            return secret
        raise InputError(f"--{what}-file: {file} is empty.")
    if variable is not None and not os.environ.get(variable):
        raise InputError(f"--{what}-env takes the name of a variable, and that one is not set.")
    return os.environ[variable] if variable else None


def _authorization(user: str | None, password: str | None, token: str | None) -> str | None:
    from raftlab_fitting.observation.endpoint import basic, bearer

    if token and (user or password):
        raise InputError("Give a user or a token, not both.")
    if bool(user) != bool(password) or ":" in (user or ""):
        raise InputError("--user takes a name alone, and goes with --password-env or -file.")
    if user and password:
        return basic(user, password)
    return bearer(token.strip()) if token else None
