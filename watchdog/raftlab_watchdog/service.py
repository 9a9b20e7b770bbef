"""The running watchdog: a thread for each probe, which observes, asks the policy, and acts."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from raftlab_records.machine import now_ms
from raftlab_watchdog.assembly import console_probe, controller_probe
from raftlab_watchdog.observation import CONTROLLER, Observation, Probe, ProbeError, State
from raftlab_watchdog.policy.episodes import Action, Decision, Note
from raftlab_watchdog.policy.rules import Policy
from raftlab_watchdog.reporting.recorder import Recorder, printable
from raftlab_watchdog.settings import Folder, WatchdogSettings, load

if TYPE_CHECKING:
    from raftlab_watchdog.reporting.metrics import Metrics

log = logging.getLogger(__name__)

_EXIT_WAIT_S = 1.0
_CHILD_POLL_MS = 1000.0


class Watchdog:
    def __init__(self, settings: WatchdogSettings, folder: Folder, *, dry_run: bool) -> None:
        """Checks the settings against this host, and touches nothing yet."""
        self.settings = settings
        self._folder = folder
        self.listeners: list[Callable[[float, Note], None]] = []
        self._wake_controller, self._wake_console = threading.Event(), threading.Event()
        kind, self._controller = controller_probe(settings, folder, self._wake_controller)
        self._console = console_probe(settings, folder)
        self._dry_run = dry_run or settings.dry_run
        self._policy = Policy(
            settings.policy, controller=kind, console=bool(self._console), dry_run=self._dry_run
        )
        switch = settings.maintenance_file
        self._switch = folder.path(switch) if switch else None
        self._lock = threading.Lock()
        self._stopped = False
        self._crash: BaseException | None = None
        self._metrics: Metrics | None = None

    @contextmanager
    def running(self, crashed: threading.Event) -> Iterator[None]:
        """Watches in the background. After a crash, leaving the block raises its cause."""
        with ExitStack() as stack:
            recorder = Recorder(self._folder.path(self.settings.trace), self.settings.name)
            stack.callback(recorder.close)
            self.listeners.insert(0, recorder.record)
            if self.settings.metrics:
                from raftlab_watchdog.reporting.metrics import Metrics

                self._metrics = Metrics(self.settings.name, self.settings.metrics)
                stack.callback(self._metrics.close)
                self.listeners.append(self._metrics.record)
            self._record(now_ms(), [Note("started", detail="dry run" if self._dry_run else "")])
            loops = ((self._controller, self._wake_controller), (self._console, self._wake_console))
            for probe, wake in loops:
                if probe:
                    stack.callback(probe.close)
                    thread = threading.Thread(
                        target=self._loop, args=(probe, wake, crashed), daemon=True
                    )
                    thread.start()
                    stack.callback(thread.join, _EXIT_WAIT_S)
            stack.callback(self._finish)
            yield
        if self._crash:
            raise self._crash

    def _finish(self) -> None:
        with self._lock:
            self._stopped = True
            now = now_ms()
            self._record(now, [*self._policy.abandon(now, "the watchdog stopped"), Note("stopped")])
        self._wake_controller.set()
        self._wake_console.set()

    def _loop(self, probe: Probe, wake: threading.Event, crashed: threading.Event) -> None:
        try:
            while True:
                wake.clear()
                if self._stopped:
                    return
                pause_ms = self._poll(probe)
                wake.wait(min(max(0.0, pause_ms) / 1000, threading.TIMEOUT_MAX))
        except BaseException as error:  # half a watchdog is worse than one that is restarted
            if not self._stopped:
                self._crash = error
            crashed.set()

    def _poll(self, probe: Probe) -> float:
        """One observation and what follows from it. Returns the pause before the next."""
        asked_at = now_ms()
        try:
            seen = probe.observe()
        except ProbeError as error:
            seen = Observation(error.reach, detail=str(error))
        maintenance = self._switch is not None and os.path.exists(self._switch)
        with self._lock:
            if self._stopped:
                return 0.0
            now = now_ms()
            decisions = self._policy.maintenance(now, maintenance)
            if probe is self._console:
                decisions += self._policy.on_console(now, seen, asked_at)
                interval = self._policy.console_interval(now, self.settings.poll)
            else:
                decisions += self._policy.on_controller(now, seen)
                interval = max(self.settings.poll, _CHILD_POLL_MS if seen.announces_exit else 0)
            self._record(now, decisions)
            if self._metrics:
                self._metrics.observed("console" if probe is self._console else CONTROLLER, seen)
        actions = [decision for decision in decisions if isinstance(decision, Action)]
        done = 0
        for action in actions:
            try:
                probe.repair(action.subject, action.remedy)
                done += 1
            except ProbeError as error:
                problem = f"cannot {action.remedy.value} {action.subject}: {error}"
                log.error("%s: %s", self.settings.name, printable(problem))
        if decisions and probe is self._controller:
            self._wake_console.set()
        elif probe is self._console and (decisions or set(seen.states.values()) != {State.ACTIVE}):
            self._wake_controller.set()  # a silence or an escalation is for its thread to act on
        return 0.0 if done else asked_at + interval - now_ms()

    def _record(self, now: float, decisions: list[Decision]) -> None:
        for decision in decisions:
            if isinstance(decision, Note):
                for listener in self.listeners:
                    listener(now, decision)


def watch(
    file: str | os.PathLike[str], *, dry_run: bool = False, stop: threading.Event | None = None
) -> None:
    """Watch and repair the controller that the settings file describes, until `stop` is set."""
    stop = stop or threading.Event()
    with Watchdog(load(Path(file)), Folder(Path(file)), dry_run=dry_run).running(stop):
        stop.wait()
