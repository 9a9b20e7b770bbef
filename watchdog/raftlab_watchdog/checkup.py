"""`--check`: tries each login, file, bundle name and peer of a settings file once."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from raftlab_records.errors import RaftlabError
from raftlab_watchdog.assembly import controller_probe, member_check
from raftlab_watchdog.observation import CONTROLLER, ProbeError, Reach, Remedy, State
from raftlab_watchdog.reporting.recorder import check_appendable, printable
from raftlab_watchdog.settings import Folder, HttpSettings, MemberSettings, WatchdogSettings, load


class Finding(NamedTuple):
    subject: str
    ok: bool
    detail: str

    def __str__(self) -> str:
        return printable(f"{'ok' if self.ok else 'FAILED':6}  {self.subject}: {self.detail}")


def findings(file: Path) -> Iterator[Finding]:
    """Nothing is started, stopped or written, so it may run beside the watchdog in service."""
    settings, folder = load(file), Folder(file)
    yield from _tried("trace", partial(_trace, folder.path(settings.trace)))
    if settings.maintenance_file:
        path = folder.path(settings.maintenance_file)
        yield from _tried("maintenance_file", partial(_maintenance_file, path))
    answers = False
    for name in ("karaf", "jolokia", "http", "serving"):
        if table := getattr(settings, name):
            for url in table.member_urls():
                own = url == table.member_urls()[0]
                subject = f"{name}{'' if own else ' peer'} {url}"
                found = list(_tried(subject, partial(_member, table.for_member(url), folder)))
                answers |= own and found[0].ok
                yield from found
    if controller := settings.controller_table:
        yield from _tried(controller, partial(_controller, settings, folder, answers))
        if settings.cluster is None and (settings.console or settings.serving):
            yield Finding("peers", True, "left out, so a controller that hangs is not restarted")


Outcomes = Iterator[tuple[bool, str]]


def _tried(subject: str, attempt: Callable[[], Outcomes]) -> Iterator[Finding]:
    try:
        for ok, detail in attempt():
            yield Finding(subject, ok, detail)
    except (RaftlabError, ProbeError, OSError) as error:
        yield Finding(subject, False, str(error))


def _writable(path: Path) -> tuple[bool, str]:
    ok = not path.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)
    return ok, f"{path} {'can' if ok else 'cannot'} be written"


def _trace(path: Path) -> Outcomes:
    if path.is_file() and path.stat().st_size:
        check_appendable(path)
    yield _writable(path)


def _maintenance_file(path: Path) -> Outcomes:
    if not os.access(path.parent, os.X_OK):
        yield False, f"the folder {path.parent} is missing or closed, so {path.name} is never seen"
    else:
        yield True, f"{path} exists, so nothing is repaired" if path.exists() else f"no {path} now"


def _member(table: MemberSettings, folder: Folder) -> Outcomes:
    with closing(member_check(table, folder)) as check:
        seen = check.observe()
    yield seen.reach is Reach.ANSWERED, seen.detail or "it answers"
    for name, state in seen.states.items():
        if isinstance(table, HttpSettings):
            yield True, f"it is {'up' if state is State.ACTIVE else 'down'}"
        elif state is State.UNINSTALLED:
            yield False, f"no bundle is named {name}"
        else:
            yield True, f"{name} is {state.value}"


def _controller(settings: WatchdogSettings, folder: Folder, console_answers: bool) -> Outcomes:
    if settings.reboot:
        from raftlab_watchdog.probes.reboot import RebootProbe

        with closing(RebootProbe(settings.reboot, folder)) as reboot:
            reboot.log_in()
        yield True, "the login works; the command was not run"
        return
    probe = controller_probe(settings, folder, threading.Event())[1]
    assert probe
    with closing(probe):
        seen = probe.observe()
        state = seen.states[CONTROLLER]
        if state is State.UNINSTALLED and console_answers:
            yield False, f"{seen.detail}, yet the controller answers: a second would be started"
        else:
            yield True, seen.detail
        if settings.systemd and state is State.ACTIVE:
            probe.repair(CONTROLLER, Remedy.START)  # which does nothing to a unit that is active
            yield True, "this user may start it"
    if settings.process:
        if state is State.ACTIVE:
            try:
                os.kill(int(seen.identity), 0)
            except PermissionError:
                yield False, "this user may not signal it"
        yield _writable(folder.path(settings.process.log))
        yield _writable(folder.path(settings.process.pid_file))
