"""raftlab observe."""

import ipaddress
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from raftlab.terminal.console import JsonFlag, print_json, progress, warn
from raftlab_records.durations import MINUTE, SECOND, parse_duration
from raftlab_records.errors import InputError
from raftlab_records.files import decode, read_bytes

if TYPE_CHECKING:
    from raftlab_fitting.observation.endpoint import Access
    from raftlab_fitting.observation.scrape import Scrape
    from raftlab_records.formats.observed import Observed
    from raftlab_records.formats.parameter_editing import ParameterDocument

app = typer.Typer()

_DEFAULT_WATCH_MS = 10 * MINUTE
_SHORTEST_INTERVAL_MS = 100.0
_STATED = ("election_timeout", "heartbeat", "pre_vote", "version", "writes_per_s")
_URL = re.compile(r"[a-zA-Z]+://")


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


@app.command()
def observe(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="The members' metrics URLs; or saved scrapes, as files or folders. NAME=SOURCE "
            "names the member.",
        ),
    ],
    duration: Annotated[
        str | None,
        _option(
            "TIME", "How long to watch (10min); or the time that saved scrapes cover.", "--for"
        ),
    ] = None,
    out: Annotated[
        Path | None, _option("FILE", "The parameter file to update. What else it holds is kept.")
    ] = None,
    election_timeout: Annotated[
        str | None, _option("TIME", "The cluster's --election-timeout, such as 1000ms.")
    ] = None,
    heartbeat: Annotated[str | None, _option("TIME", "Its --heartbeat-interval (100ms).")] = None,
    pre_vote: Annotated[
        bool | None,
        typer.Option("--pre-vote/--no-pre-vote", help="If not the default of its version."),
    ] = None,
    shortest_stall: Annotated[
        str | None, _option("TIME", "A sync that takes longer is a stall (128ms).")
    ] = None,
    every: Annotated[str | None, _option("TIME", "Between two scrapes of a URL (1s).")] = None,
    ca_file: Annotated[Path | None, _option("PEM", "Who signed the members' certificates.")] = None,
    cert_file: Annotated[Path | None, _option("PEM", "The client's certificate.")] = None,
    key_file: Annotated[Path | None, _option("PEM", "Its key.")] = None,
    user: Annotated[str | None, _option("NAME", "For HTTP basic authentication.")] = None,
    password_env: Annotated[str | None, _option("VAR", "The variable with the password.")] = None,
    password_file: Annotated[Path | None, _option("FILE", "The file with the password.")] = None,
    token_env: Annotated[str | None, _option("VAR", "The variable with a bearer token.")] = None,
    token_file: Annotated[Path | None, _option("FILE", "The file with a bearer token.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Calibrate from a running etcd's own metrics, without writing to it."""
    from raftlab.terminal import observation as terminal
    from raftlab_fitting.observation.endpoint import Access
    from raftlab_fitting.observation.saved import read_scrapes
    from raftlab_fitting.observation.summary import SHORTEST_STALL_MS, Stated, summarize

    stated = Stated(
        election_timeout_ms=_duration("election-timeout", election_timeout),
        heartbeat_ms=_duration("heartbeat", heartbeat),
        pre_vote=pre_vote,
        shortest_stall_ms=_duration("shortest-stall", shortest_stall) or SHORTEST_STALL_MS,
    )
    stated.check()
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file.")
    password = _secret("password", password_env, password_file)
    token = _secret("token", token_env, token_file)
    access = Access(ca_file, cert_file, key_file, _authorization(user, password, token))
    named = [pair for source in sources for pair in _named(source)]
    urls = [(name, source) for name, source in named if _URL.match(source)]
    files = [(name, _existing(source)) for name, source in named if not _URL.match(source)]
    if urls and files:
        raise InputError("Give either URLs or saved scrapes: they are not of the same time.")
    if out:  # so that a bad file is refused before the watch, not after it
        _earlier_observation(_document(out))

    if urls:
        for_ms = _duration("for", duration, least_ms=0)
        every_ms = _duration("every", every, _SHORTEST_INTERVAL_MS) or SECOND
        if not out and not as_json and for_ms != 0:
            warn("Without --out, what is seen will be printed but not saved.")
        for_ms = _DEFAULT_WATCH_MS if for_ms is None else for_ms
        scrapes, notes = _watch(urls, access, for_ms, every_ms, stated.shortest_stall_ms)
    else:
        if every or access != Access():
            raise InputError("--every, certificates and credentials apply to URLs, not to files.")
        stated = replace(stated, covered_ms=_duration("for", duration))
        scrapes, notes = read_scrapes(files)
    found = summarize(scrapes, stated, notes)

    # Neither a full disk nor a closed pipe may lose the result of a long watch.
    try:
        if as_json:
            print_json(terminal.as_json(found, out))
        else:
            terminal.print_observation(found)
    finally:
        if out:
            _save(found.observed, out)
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
        if access.authorization and not endpoint.tls and not _is_loopback(endpoint.host):
            warn(f"The credentials go to {endpoint.label} in clear text.")
    with progress() as show:
        return watch(endpoints, for_ms, every_ms, shortest_stall_ms, show, warn)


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


def _duration(option: str, text: str | None, least_ms: float = 1.0) -> float | None:
    if text is None:
        return None
    try:
        ms = parse_duration(text)
    except InputError as error:
        raise InputError(f"--{option}: {error}") from None
    if ms < least_ms:
        raise InputError(f"--{option}: should be at least {least_ms:g}ms.")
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


def _document(out: Path) -> "ParameterDocument":
    from raftlab_records.formats.parameter_editing import ParameterDocument
    from raftlab_records.formats.parameters import parameter_path

    file = parameter_path(out)
    folder = next(each for each in file.resolve().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--out: cannot write in {folder}.")
    return ParameterDocument(file)


def _earlier_observation(document: "ParameterDocument") -> "Observed":
    from raftlab_records.formats.observed import Observed, read_observed

    try:
        earlier = read_observed(document.tables) or Observed()
    except InputError as error:
        raise InputError(f"{document.path}: {error}") from None
    if earlier.raft not in (None, "etcd"):
        raise InputError(
            f"--out: {document.path} holds an observation of {earlier.raft}, not of etcd."
        )
    return earlier


def _save(observed: "Observed", out: Path) -> None:
    """Replaces an earlier observation, except for what logs gave and what the user wrote."""
    from raftlab_records.formats.observed import EVERY_MEMBER, OBSERVED, add_stalls, with_observed
    from raftlab_records.formats.parameter_editing import editing
    from raftlab_records.formats.parameters import parameter_path

    seen = {member.name: {each.cause for each in member.stalls} for member in observed.members}
    with editing(parameter_path(out)) as document:
        for member in _earlier_observation(document).members:
            for stalls in member.stalls:
                from_a_log = stalls.cause == "pause" or not member.sync_bins
                if from_a_log and stalls.cause not in seen.get(member.name, ()):
                    observed = add_stalls(observed, stalls, member.name)
                    if member.name not in (EVERY_MEMBER, *seen):
                        warn(f"{member.name} has stalls in {out}, but was not observed.")
        tables = with_observed(document.tables, observed)
        earlier = document.tables.get(OBSERVED, {})
        # Earlier releases left no checksums, so there only a bare value is surely the user's.
        has_checksums = any(document.is_ours(OBSERVED, name) for name in earlier)
        for name, entry in earlier.items():
            if entry == tables[OBSERVED].get(name):
                document.adopt(OBSERVED, name)
            by_hand = has_checksums or entry.source == "assumed"
            if name in _STATED and by_hand and not document.is_ours(OBSERVED, name):
                tables[OBSERVED].setdefault(name, entry)
        document.save(tables)
