"""The running watchdog: a thread for each probe, which observes, asks the policy, and acts."""

import logging
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from raftlab_records.machine import now_ms
from raftlab_watchdog.assembly import console_probe, controller_probe, roll, serving_check
from raftlab_watchdog.observation import CONTROLLER, Observation, Probe, ProbeError, Reach, State
from raftlab_watchdog.policy.episodes import Action, Alarms, Decision, Note
from raftlab_watchdog.policy.rules import RepairPolicy
from raftlab_watchdog.probes.roll import Check, Roll
from raftlab_watchdog.reporting.recorder import Recorder, printable
from raftlab_watchdog.settings import Folder, WatchdogSettings, load

if TYPE_CHECKING:
    from raftlab_watchdog.probes.serving import ServingCheck
    from raftlab_watchdog.reporting.metrics import Metrics

log = logging.getLogger(__name__)

_EXIT_WAIT_S = 1.0
_CHILD_POLL_MS = 1000.0
_PEER_POLL_MS = 1000.0
_LISTEN_AGAIN_MS = 2000.0
_HUNG_AFTER_TIMEOUTS = 10  # a poll may be a login and several commands, each with its timeout
_WITHOUT_PEERS = (
    "%s: the file gives no peers, so this watchdog never restarts a controller that still runs. "
    "List the cluster's other members as peers in [%s], or write peers = [] if there are none."
)


class Watchdog:
    def __init__(self, settings: WatchdogSettings, folder: Folder, *, dry_run: bool) -> None:
        """Check the settings against this host. Nothing is polled or started yet."""
        self.settings = settings
        self._folder = folder
        self.listeners: list[Callable[[float, Note], None]] = []
        self._wake_controller, self._wake_console = threading.Event(), threading.Event()
        kind, self._controller = controller_probe(settings, folder, self._wake_controller)
        self._console = console_probe(settings, folder)
        self._serving, self._peers = serving_check(settings.serving, folder), roll(settings, folder)
        self._wake_serving = threading.Event()
        self._wakes: list[threading.Event] = []  # of the threads that run
        self._dry_run = dry_run or settings.dry_run
        self._policy = RepairPolicy(
            settings.policy,
            controller=kind,
            console=bool(self._console),
            can_start_bundles=settings.http is None or settings.http.start_url is not None,
            serving=settings.serving,
            cluster=settings.cluster,
            dry_run=self._dry_run,
        )
        file = settings.maintenance_file
        self._maintenance_file = folder.path(file) if file else None
        self._lock = threading.Lock()
        self._stopped = False
        self._crash: BaseException | None = None
        self._metrics: Metrics | None = None
        self._alarms = Alarms()
        self._busy_since: dict[int, float] = {}  # by thread, while it polls or repairs

    @property
    def hung(self) -> bool:
        """Whether a poll or a repair has lasted far longer than its timeouts allow."""
        oldest = min(self._busy_since.copy().values(), default=math.inf)
        return now_ms() - oldest > _HUNG_AFTER_TIMEOUTS * self.settings.longest_timeout

    @contextmanager
    def running(self, crashed: threading.Event) -> Iterator[None]:
        """Watch in background threads until the block ends.

        If a thread crashes, `crashed` is set, and leaving the block raises its exception.
        """
        with ExitStack() as stack:
            recorder = Recorder(self._folder.path(self.settings.trace), self.settings.name)
            stack.callback(recorder.close)
            self.listeners.insert(0, recorder.record)
            if self.settings.metrics:
                from raftlab_watchdog.reporting.metrics import Metrics

                self._metrics = Metrics(self.settings.name, self.settings.metrics)
                self.listeners.append(self._metrics.record)
            self._record(now_ms(), [Note("started", detail="dry run" if self._dry_run else "")])
            self._say_if_peers_are_missing()
            loops: list[
                tuple[Check | Roll | Metrics | None, Callable[..., float], threading.Event]
            ] = [
                (self._metrics, self._open_metrics_port, threading.Event()),
                (self._controller, self._poll, self._wake_controller),
                (self._console, self._poll, self._wake_console),
                (self._serving, self._poll_serving, self._wake_serving),
                (self._peers, self._poll_peers, threading.Event()),
            ]
            for probe, poll, wake in loops:
                if probe:
                    self._wakes.append(wake)
                    stack.callback(probe.close)
                    thread = threading.Thread(
                        target=self._loop, args=(partial(poll, probe), wake, crashed), daemon=True
                    )
                    thread.start()
                    stack.callback(thread.join, _EXIT_WAIT_S)
            stack.callback(self._finish)
            yield
        if self._crash:
            raise self._crash

    def _say_if_peers_are_missing(self) -> None:
        settings = self.settings
        tables = [t for t in ("serving", "karaf", "jolokia", "http") if getattr(settings, t)]
        if self._controller and tables and settings.cluster is None:
            log.warning(_WITHOUT_PEERS, settings.name, tables[0])

    def _finish(self) -> None:
        with self._lock:
            self._stopped = True
            now = now_ms()
            self._record(now, [*self._policy.abandon(now, "the watchdog stopped"), Note("stopped")])
        for wake in self._wakes:
            wake.set()

    def _loop(
        self, poll: Callable[[], float], wake: threading.Event, crashed: threading.Event
    ) -> None:
        try:
            while True:
                wake.clear()
                if self._stopped:
                    return
                self._busy_since[threading.get_ident()] = now_ms()
                pause_ms = poll()
                del self._busy_since[threading.get_ident()]
                wake.wait(min(max(0.0, pause_ms) / 1000, threading.TIMEOUT_MAX))
        except BaseException as error:  # exit and be restarted, rather than run with one probe
            if not self._stopped:
                self._crash = error
            crashed.set()

    def _poll(self, probe: Probe) -> float:
        """Observe once, and carry out the decisions. Returns the ms until the next poll."""
        asked_at = now_ms()
        try:
            seen = probe.observe()
        except ProbeError as error:
            seen = Observation(error.reach, detail=str(error))
        maintenance = self._maintenance_file is not None and os.path.exists(self._maintenance_file)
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
                poll = max(self.settings.poll, _CHILD_POLL_MS if seen.announces_exit else 0)
                interval = self._policy.controller_interval(now, poll)
            self._record(now, decisions)
            if self._metrics:
                self._metrics.observed("console" if probe is self._console else CONTROLLER, seen)
        actions = [decision for decision in decisions if isinstance(decision, Action)]
        done = 0
        for action in actions:
            self._busy_since[threading.get_ident()] = now_ms()
            try:
                probe.repair(action.subject, action.remedy)
                done += 1
            except ProbeError as error:
                problem = f"cannot {action.remedy.value} {action.subject}: {error}"
                log.error("%s: %s", self.settings.name, printable(problem))
        if decisions:
            self._wake_serving.set()
        if decisions and probe is self._controller:
            self._wake_console.set()
        elif probe is self._console and (decisions or set(seen.states.values()) != {State.ACTIVE}):
            # Only the controller's thread can restart it after a silence or an escalation.
            self._wake_controller.set()
        return 0.0 if done else asked_at + interval - now_ms()

    def _poll_serving(self, check: "ServingCheck") -> float:
        """In a thread of its own, since a member without a majority lets the request hang."""
        asked_at = now_ms()
        with self._lock:
            wanted = self._policy.wants_serving()
        seen = check.observe() if wanted else None
        with self._lock:
            now = now_ms()
            if seen and not self._stopped:
                self._record(now, self._policy.on_serving(now, seen, asked_at))
                if self._metrics:
                    self._metrics.observed("serving", seen)
            interval = self._policy.serving_interval(now, self.settings.poll)
        if seen and seen.reach is not Reach.ANSWERED:
            self._wake_controller.set()
        return asked_at + interval - now_ms()

    def _poll_peers(self, members: Roll) -> float:
        with self._lock:
            now = now_ms()
            wanted, serves = self._policy.wants_peers(now), self._policy.known_to_serve(now)
        call = members.call(serves=serves) if wanted else None
        with self._lock:
            self._policy.on_peers(now_ms(), call)
        return _PEER_POLL_MS

    def _open_metrics_port(self, metrics: "Metrics") -> float:
        """In a thread of its own, so that no repair waits for the port or for its host's name."""
        if not (problem := metrics.listen()):
            return math.inf
        with self._lock:
            if not self._stopped:
                self._record(now_ms(), self._alarms.report("metrics", problem))
        return _LISTEN_AGAIN_MS

    def _record(self, now: float, decisions: list[Decision]) -> None:
        for decision in decisions:
            if isinstance(decision, Note):
                for listener in self.listeners:
                    listener(now, decision)


def watch(
    file: str | os.PathLike[str], *, dry_run: bool = False, stop: threading.Event | None = None
) -> None:
    """Watch and repair a controller. Blocks until `stop` is set, and returns nothing.

    Events and repair times go to the trace that the settings name, and to the logger
    "raftlab_watchdog". The controller keeps running afterwards, unless `process.detach` is false.

    Args:
        file: The watchdog's settings file (TOML).
        dry_run: Record what would be done, and repair nothing. The file can also turn this on.
        stop: Set it from another thread to end the watch. Without it, only Ctrl-C or an error does.
            It is also set if the watchdog crashes.

    Raises:
        InputError: The settings are wrong.
        RaftlabError: Another watchdog writes the same trace.
    """
    stop = stop or threading.Event()
    with Watchdog(load(Path(file)), Folder(Path(file)), dry_run=dry_run).running(stop):
        stop.wait()
