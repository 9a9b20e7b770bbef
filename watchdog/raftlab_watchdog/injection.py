"""The paper's repair-time experiment: cause failures in a running Karaf, and time the repairs."""

import os
import queue
import random
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from raftlab_records.durations import MINUTE, SECOND, format_duration
from raftlab_records.errors import InputError, RaftlabError, choices
from raftlab_records.machine import now_ms
from raftlab_records.progress import Progress, silent
from raftlab_watchdog.assembly import bundle_probe, serving_check
from raftlab_watchdog.observation import ProbeError, Reach, State
from raftlab_watchdog.policy.episodes import Note
from raftlab_watchdog.probes.bundles import BundleProbe
from raftlab_watchdog.probes.unit import UnitProbe
from raftlab_watchdog.service import Watchdog
from raftlab_watchdog.settings import Folder, WatchdogSettings, load

MAX_FAILURES = 100_000

FailureKind = Literal["bundle", "process"]

_FINAL_EVENTS = ("repaired", "cleared", "abandoned", "gave_up", "paused")
# The notes of one decision are recorded together, so the rest follow the first within this time.
_SAME_DECISION_MS = 500.0


@dataclass(frozen=True)
class Injection:
    """One injected failure and its repair.

    Attributes:
        kind: "bundle" (a bundle was stopped) or "process" (the JVM was killed).
        detect_ms: Milliseconds from requesting the failure until the watchdog detected it.
        repair_ms: Milliseconds from detection until the bundle was seen up again; for a process,
            until every watched bundle was. With [serving], until the controller served as well.
        active_ms: With [serving], milliseconds from detection until the bundle was Active, which
            is what the paper timed. Otherwise None.
        escalated: The repair of a bundle took a restart of the controller, which the times include.
    """

    kind: FailureKind
    detect_ms: float
    repair_ms: float
    active_ms: float | None = None
    escalated: bool = False


def inject(
    file: str | os.PathLike[str],
    *,
    bundles: int = 0,
    processes: int = 0,
    bundle: str | None = None,
    pause_ms: float = SECOND,
    limit_ms: float = 10 * MINUTE,
    seed: int = 1,
    progress: Progress = silent,
) -> list[Injection]:
    """Cause failures in a running Karaf, one at a time, and measure the watchdog's repairs.

    This takes the controller out of service. The file's watchdog runs during the call and appends
    to its trace, so stop any other watchdog first. As in the paper, a stopped bundle is started at
    once, unless the file sets `policy.debounce`.

    Args:
        file: The watchdog's settings file. It needs [karaf] or [jolokia].
        bundles: How many times to stop the bundle. These failures come first.
        processes: How many times to kill the JVM. This needs [process] or [systemd].
        bundle: The symbolic name of the bundle to stop; optional if only one is watched.
        pause_ms: Milliseconds to wait before each failure, plus a random part of one poll interval.
        limit_ms: Milliseconds to wait for each repair.
        seed: Seeds the random part of the pauses.
        progress: Called before each failure with the step's name and the fraction done, 0 to 1.

    Returns:
        An `Injection` for each failure, in order.

    Raises:
        InputError: The arguments or the settings are wrong.
        RaftlabError: The controller is not healthy, or a failure was not repaired in time.
    """
    if min(bundles, processes) < 0 or not 0 < bundles + processes <= MAX_FAILURES:
        raise InputError(f"ask for 1 to {MAX_FAILURES:,} failures, of bundles or of processes.")
    folder = Folder(Path(file))
    settings = _experiment_settings(load(folder.file), folder, processes)
    console = bundle_probe(settings, folder)
    if console is None:
        raise InputError(f"{file}: injecting failures needs [karaf] or [jolokia].")
    with ExitStack() as stack:
        stack.enter_context(closing(console))
        _require_serving(settings, folder)
        victim = _bundle_to_stop(console, bundle, needed=bundles > 0)
        kill = _killer(settings, folder)
        watchdog = Watchdog(settings, folder, dry_run=False)
        experiment = _Experiment(watchdog, limit_ms)
        stack.enter_context(watchdog.running(experiment.crashed))
        if settings.process or settings.systemd:
            experiment.await_event(("ready",), "the watchdog to adopt the controller")
        rng = random.Random(seed)
        done: list[Injection] = []
        for number in range(bundles + processes):
            kind: FailureKind = "bundle" if number < bundles else "process"
            progress(f"{kind} failures", number / (bundles + processes))
            # The random part keeps failures from lining up with the polls.
            time.sleep((pause_ms + rng.uniform(0, settings.poll)) / 1000)
            cause = (lambda: console.run("stop", victim)) if kind == "bundle" else kill
            _require_healthy(console)
            done.append(experiment.trial(kind, cause))
        return done


class _Experiment:
    def __init__(self, watchdog: Watchdog, limit_ms: float) -> None:
        self.crashed = threading.Event()
        self._limit_ms = limit_ms
        self._notes: queue.SimpleQueue[tuple[float, Note]] = queue.SimpleQueue()
        watchdog.listeners.append(lambda now, note: self._notes.put((now, note)))

    def trial(self, kind: FailureKind, cause: Callable[[], None]) -> Injection:
        asked_ms = now_ms()
        notes: list[tuple[float, Note]] = []
        try:
            cause()
            self._follow_repair(kind, asked_ms, notes)
        except ProbeError as error:
            raise RaftlabError(f"cannot cause a {kind} failure: {error}.") from error
        except KeyboardInterrupt:  # wait for the open repair; a second Ctrl-C exits at once
            with suppress(RaftlabError):
                self._follow_repair(kind, asked_ms, notes)
            raise
        (detected_ms, first), (_, last) = notes[0], notes[-1]
        if (first.event, first.kind, last.event) != ("detected", kind, "repaired"):
            ending = f"{last.event.replace('_', ' ')} {last.detail}".strip()
            raise RaftlabError(
                f"a {kind} failure ended as '{ending}', not as repaired. Check the controller."
            )
        # An escalation opens a second episode, whose times count from its own detection.
        offset_ms = max(at for at, note in notes if note.event == "detected") - detected_ms
        active = [at - detected_ms for at, note in notes if note.event == "active"]
        return Injection(
            kind,
            detect_ms=detected_ms - asked_ms,
            repair_ms=offset_ms + (last.elapsed_ms or 0.0),
            active_ms=active[-1] if active else None,
            escalated=last.kind != kind,
        )

    def _follow_repair(
        self, kind: FailureKind, asked_ms: float, notes: list[tuple[float, Note]]
    ) -> None:
        """Add the notes of one failure to `notes`, through an escalation, until its end."""
        while not notes or notes[-1][1].event not in _FINAL_EVENTS:
            names = ("detected", "active", *_FINAL_EVENTS)
            at_ms, note = self.await_event(names, f"the {kind}'s repair", after=asked_ms)
            if notes and note.event != "paused" and note.episode != notes[-1][1].episode:
                continue  # another bundle's
            notes.append((at_ms, note))
            if (note.event, note.kind) == ("abandoned", "bundle"):
                with suppress(RaftlabError):
                    notes.append(self.await_event(("detected",), "", at_ms, _SAME_DECISION_MS))

    def await_event(
        self, names: tuple[str, ...], what: str, after: float = 0, limit_ms: float | None = None
    ) -> tuple[float, Note]:
        deadline_ms = now_ms() + (limit_ms or self._limit_ms)
        while now_ms() < deadline_ms and not self.crashed.is_set():
            with suppress(queue.Empty):
                at_ms, note = self._notes.get(timeout=0.5)
                if note.event in names and at_ms >= after:
                    return at_ms, note
        limit = format_duration(self._limit_ms)
        raise RaftlabError(f"waited {limit} for {what}. The controller may still be down.")


def debounce_left_out(settings: WatchdogSettings) -> float:
    """The ms by which the file's watchdog repairs a bundle later in service than in `inject`."""
    return 0.0 if "debounce" in settings.policy.model_fields_set else settings.policy.debounce


def _experiment_settings(
    settings: WatchdogSettings, folder: Folder, processes: int
) -> WatchdogSettings:
    """Check the settings, and take out the waits that the paper's watchdog did not have."""
    if settings.dry_run:
        raise folder.mistake("dry_run", "a dry run would repair none of the injected failures.")
    if settings.maintenance_file and folder.path(settings.maintenance_file).exists():
        raise folder.mistake("maintenance_file", "it exists, so nothing would be repaired.")
    if processes and not (settings.process or settings.systemd):
        raise InputError(f"{folder.file}: process failures need [process] or [systemd].")
    if settings.process and not settings.process.detach:
        raise folder.mistake("process.detach", "false would end the controller with this command.")
    debounce = settings.policy.debounce - debounce_left_out(settings)
    policy = settings.policy.model_copy(update={"stable_after": 0.0, "debounce": debounce})
    return settings.model_copy(update={"policy": policy})


def _require_healthy(console: BundleProbe) -> list[str]:
    """The watched bundles that can be stopped. Raises unless all of them are Active."""
    try:
        states = console.observe().states
    except ProbeError as error:
        raise RaftlabError(f"cannot list Karaf's bundles: {error}.") from error
    for name, state in states.items():
        if state not in (State.ACTIVE, State.FRAGMENT):
            raise RaftlabError(f"{name} is {state.value}; only a healthy controller is broken.")
    return [name for name, state in states.items() if state is State.ACTIVE]


def _require_serving(settings: WatchdogSettings, folder: Folder) -> None:
    check = serving_check(settings.serving, folder)
    if check:
        with closing(check):
            seen = check.observe()
        if seen.reach is not Reach.ANSWERED:
            raise RaftlabError(f"{seen.detail}; only a controller that serves is broken.")


def _bundle_to_stop(console: BundleProbe, bundle: str | None, *, needed: bool) -> str:
    names = _require_healthy(console)
    if bundle is not None and bundle not in names:
        raise InputError(f"{bundle!r} is not a watched bundle. {choices(bundle, names[:20])}")
    if bundle is None and needed and len(names) != 1:
        raise InputError(f"{len(names)} bundles are watched: name the one to stop with --bundle.")
    return bundle or (names[0] if needed else "")


def _killer(settings: WatchdogSettings, folder: Folder) -> Callable[[], None]:
    if settings.systemd:
        return UnitProbe(settings.systemd).kill
    if settings.process is None:
        return lambda: None
    from raftlab_watchdog.probes.finding import ProcessFinder

    finder = ProcessFinder(folder.path(settings.process.pid_file), settings.process.match)
    if finder.find() is None:  # else the watchdog would launch a second Karaf
        raise folder.mistake("process", "Karaf answers, but neither pid_file nor match finds it.")
    return finder.kill
