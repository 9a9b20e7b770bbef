"""The repair policy: when to start a bundle, restart the controller, or ask for a person.

The watchdog comes from E. Sakic and W. Kellerer, "Response Time and Availability Study of RAFT
Consensus in Distributed SDN Control Plane", section "Fast recovery mechanism for bundles and
processes". Theirs polls Karaf, starts a bundle that is down, and restarts Karaf if the connection
fails and the process is missing. In production, that alone would interfere with a normal boot, miss
a hung JVM and retry for ever, so the waits and limits below are raftlab's additions. The policy
does no I/O and is given the time, in monotonic ms, so tests run it on a fake clock.

The *controller* is the process, container or host; its *console* reports on the bundles. Each has a
probe, and an action always goes to the probe whose observation caused it.

The controller is *gone*, *booting* or running. It is booting from its start until every bundle has
been seen up, for at most `boot_grace`. A bundle is up, down, or in transition; `states = "paper"`
selects the paper's lists of up and down states. An *episode* is one failure, from its detection
until it is repaired, clears by itself, is abandoned or is given up.

- Start a controller that is gone. Restart one whose console is silent for `silence_limit`, unless
  it is booting.
- Start a bundle that has been down for `debounce` (`boot_debounce` during a boot); in the state
  Failure, restart it. Restart a bundle that stays in transition for `stuck_limit`.
- If `escalate_after` attempts do not bring a bundle back, restart the controller once.
- Back off exponentially between attempts, and stop after `give_up_after` of them. The count is
  reset once the bundle or controller has been up for `stable_after`.
- With [serving], a boot or a repair ends only when the controller serves. Restart one that is up
  and does not serve, but never for want of a majority: see `serving`.
- If a restart cannot help, as with a refused login or an unknown bundle name, only report it.
- During maintenance, do nothing.
"""

import itertools
import math
from dataclasses import dataclass

from raftlab_records.durations import format_duration
from raftlab_records.formats.trace import Kind
from raftlab_watchdog.observation import CONTROLLER, Observation, Reach, Remedy, State
from raftlab_watchdog.policy.episodes import Action, Decision, Note, Part
from raftlab_watchdog.policy.serving import ServingRecord
from raftlab_watchdog.settings import PolicySettings, ServingSettings

# A state in neither table is a transition, which may last for `stuck_limit`.
_UP = {
    "osgi": {State.ACTIVE, State.FRAGMENT},
    # Karaf's three extra states are all ACTIVE to OSGi, which is what the paper reads.
    "paper": {State.INSTALLED, State.STARTING, State.ACTIVE, State.FRAGMENT}
    | {State.GRACE_PERIOD, State.WAITING, State.FAILURE},
}
_REMEDIES = {
    "osgi": dict.fromkeys((State.RESOLVED, State.INSTALLED, State.UNINSTALLED), Remedy.START)
    | {State.FAILURE: Remedy.RESTART},
    "paper": dict.fromkeys((State.UNINSTALLED, State.STOPPING, State.RESOLVED), Remedy.START),
}
_AWAITS_DEPENDENCY = {State.WAITING, State.GRACE_PERIOD}
_NO_CONTROLLER = "nobody"
# A single long poll may mean that the watchdog itself was paused, as by a suspend of its host.
_MIN_SILENT_POLLS = 3
# While a repair is awaited the console is asked more often, so that the poll interval does not
# show in the repair time: it adds at most 10 ms or 2%.
_MIN_POLL_MS = 10.0
_REPAIR_TIME_ERROR = 0.02
# Slow down after refused logins, so that they do not lock the account or flood the server's log.
_REFUSED_PAUSE_SHARE = 0.25
_MAX_POLL_MS = 60_000.0
_FIRST_LOGIN_GRACE_MS = 30_000.0
# A request to [serving] is real work for the cluster, so routine ones are kept rare.
_ROUTINE_SERVING_POLL_MS = 1000.0


@dataclass
class _Bundle:
    part: Part
    remedy: Remedy | None = None
    since: float | None = None  # when it began to need that remedy; None while it is up
    escalated: bool = False
    waiting: bool = False  # for a dependency, which may be the cluster's majority
    active_at: float | None = None  # set while its repair only awaits serving


@dataclass
class _Silence:
    since: float
    until: float
    polls: int
    last: Observation


class RepairPolicy:
    """Turns observations into notes to record and actions to take. Not thread-safe."""

    def __init__(
        self,
        settings: PolicySettings,
        *,
        controller: Kind,
        console: bool,
        serving: ServingSettings | None = None,
        dry_run: bool = False,
    ) -> None:
        """`controller` is the kind of failure that the controller's probe repairs; "" if none."""
        self._settings = settings
        self._kind = controller
        self._has_console = console
        self._serving = ServingRecord(serving) if serving else None
        self._dry_run = dry_run
        self._episode_numbers = itertools.count(1)
        self._ever_answered = False
        self._ever_listed: set[str] = set()
        self._paused = False
        self._all_up_at: float | None = None
        self._reset(-math.inf)

    def _reset(self, now: float) -> None:
        self._controller = Part(self._kind, "", self._settings, self._episode_numbers)
        self._bundles: dict[str, _Bundle] = {}
        self._controller_seen = False
        self._launched = False
        self._gone = False
        self._identity: str | None = None
        self._booting_since: float | None = None
        self._stale_before = now
        self._silence: _Silence | None = None
        self._refused_since: float | None = None
        self._escalation = ""
        self._reported: dict[str, str] = {}
        self._not_all_up()

    def console_interval(self, now: float, poll: float) -> float:
        """The time between polls of the console, in ms. `poll` is the configured interval."""
        if self._refused_since is not None and not self._refusal_is_expected(now):
            slowed = (now - self._refused_since) * _REFUSED_PAUSE_SHARE
            return max(poll, min(slowed, _MAX_POLL_MS))
        return self._repair_interval(now, poll)

    def serving_interval(self, now: float, poll: float) -> float:
        """The time between requests to the URL of [serving], in ms."""
        return self._repair_interval(now, max(poll, _ROUTINE_SERVING_POLL_MS))

    def wants_serving(self) -> bool:
        """Whether to ask the URL of [serving]. Sent too early, a request may hang and add time."""
        awaited = any(bundle.active_at is not None for bundle in self._bundles.values())
        return awaited or self._all_up_at is not None

    def wants_peers(self) -> bool:
        """Whether a decision may come to depend on the cluster's majority."""
        failing = self._serving is not None and self._serving.failing_since is not None
        return failing or any(bundle.waiting for bundle in self._bundles.values())

    def _repair_interval(self, now: float, poll: float) -> float:
        parts = [bundle.part for bundle in self._bundles.values()]
        began = [part.attempted_at for part in parts if part.episode and part.episode.acted]
        if self._booting_since is not None:
            began.append(self._booting_since)
        waited = now - max(began, default=-math.inf)
        return min(poll, max(_MIN_POLL_MS, waited * _REPAIR_TIME_ERROR))

    def maintenance(self, now: float, on: bool) -> list[Decision]:
        """Switch maintenance on or off. A change abandons open episodes and resets the state."""
        if on == self._paused:
            return []
        self._paused = on
        closed = self.abandon(now, "maintenance")
        self._reset(now)
        return [*closed, Note("paused" if on else "resumed")]

    def abandon(self, now: float, reason: str) -> list[Decision]:
        """Close every open episode as not repaired."""
        return self._abandon_bundles(now, reason) + self._controller.close(now, "abandoned", reason)

    def on_controller(self, now: float, seen: Observation) -> list[Decision]:
        """Decide on an observation of the process, container or host."""
        if self._paused:
            return []
        if seen.reach is not Reach.ANSWERED:
            return self._report_blocked(CONTROLLER, seen.detail)
        self._reported.pop(CONTROLLER, None)
        if seen.states[CONTROLLER] is State.STARTING:
            return []
        first, self._controller_seen = not self._controller_seen, True
        self._gone = seen.states[CONTROLLER] is State.UNINSTALLED
        if self._gone:
            self._not_all_up()
            self._identity = _NO_CONTROLLER
            if first and not self._dry_run:
                self._begin_boot(now, now, ours=True)
                return [Note("launched", self._kind), Action(CONTROLLER, Remedy.START)]
            return self._repair_controller(now, Remedy.START, seen.detail)
        decisions = self._adopt_if_new(now, seen, first)
        if not self._has_console and seen.states[CONTROLLER] is State.ACTIVE:
            decisions += self._all_up(now)
        if self._escalation:
            return decisions + self._repair_controller(now, Remedy.RESTART, self._escalation)
        return decisions + (self._restart_if_hung(now) or self._restart_if_not_serving(now))

    def on_console(self, now: float, seen: Observation, asked_at: float) -> list[Decision]:
        """Decide on an observation of the bundles, from a poll that was sent at `asked_at`."""
        # A poll sent before the last start may have been answered by the old controller.
        if self._paused or self._gone or asked_at < self._stale_before:
            return []
        if self._kind and self._identity is None:
            return []
        if seen.reach is not Reach.ANSWERED:
            self._not_all_up()
        if seen.reach is not Reach.REFUSED:
            self._refused_since = None
        if seen.reach in (Reach.SILENT, Reach.CLOSED):
            return self._on_silence(now, seen, asked_at)
        if self._silence and not self._kind:
            self._booting_since = now  # whoever runs the controller may have restarted it
        self._silence = None
        if seen.reach is Reach.REFUSED:
            return self._on_refusal(now, seen)
        self._ever_answered = True
        self._reported.pop("console", None)
        return self._on_bundle_states(now, seen)

    def on_serving(self, now: float, seen: Observation, asked_at: float) -> list[Decision]:
        """Decide on the answer of the URL of [serving], to a request sent at `asked_at`."""
        assert self._serving is not None
        serves = seen.reach is Reach.ANSWERED
        decisions: list[Decision] = []
        if self._all_up_at is not None and asked_at >= self._all_up_at:
            self._serving.on_answer(now, seen)
            if serves:
                self._reported.pop("serving", None)
                decisions += self._ready(now)
            elif problem := self._serving_problem(now):
                reason = self._serving.why_not_restart(launched=self._launched)
                if reason or not self._kind:
                    text = f"{problem}. Not restarted: {reason or 'the file gives no way to'}"
                    decisions += self._report_blocked("serving", text, once=True)
        for bundle in self._bundles.values():
            if serves and bundle.active_at is not None and asked_at >= bundle.active_at:
                bundle.active_at = None
                decisions += bundle.part.seen_up(now)
        return decisions

    def on_peers(self, now: float, one_serves: bool) -> None:
        """Note whether one of the other members was just seen serving."""
        assert self._serving is not None
        self._serving.on_peers(now, one_serves)

    def _serving_problem(self, now: float) -> str:
        return self._serving.problem() if self._serving and not self._within_grace(now) else ""

    def _restart_if_not_serving(self, now: float) -> list[Decision]:
        problem = self._serving_problem(now)
        if not (self._serving and problem) or self._serving.why_not_restart(
            launched=self._launched
        ):
            return []
        decisions = self._repair_controller(now, Remedy.RESTART, problem)
        if any(isinstance(decision, Action) for decision in decisions):
            self._serving.on_restart()
        return decisions

    def _all_up(self, now: float) -> list[Decision]:
        """Every bundle is up; without a console, the controller runs."""
        if self._serving is None:
            return self._ready(now)
        if self._all_up_at is not None:
            return []
        self._all_up_at = now
        return [] if self._booting_since is None else [self._controller.note(now, "active")]

    def _not_all_up(self) -> None:
        if self._serving and self._all_up_at is not None:
            self._serving.forget()
        self._all_up_at = None

    def _adopt_if_new(self, now: float, seen: Observation, first: bool) -> list[Decision]:
        """Notice a controller that someone else has started."""
        known, self._identity = self._identity, seen.identity
        if known is None:
            self._stale_before = now
        if not first and (known is None or known == seen.identity):
            return []
        closed = self._abandon_bundles(now, "the controller is a new one")
        self._begin_boot(now, now - (seen.age_ms or 0.0), ours=False)
        self._identity = seen.identity
        return [*closed, Note("adopted", self._kind, detail=seen.detail)]

    def _begin_boot(self, now: float, since: float, *, ours: bool) -> None:
        self._launched |= ours
        self._not_all_up()
        self._booting_since = since
        self._stale_before = now
        self._identity = self._silence = self._refused_since = None
        self._escalation = ""

    def _within_grace(self, now: float) -> bool:
        since = self._booting_since
        return since is not None and now - since < self._settings.boot_grace

    def _ready(self, now: float) -> list[Decision]:
        booted = self._booting_since is not None and self._controller.episode is None
        self._booting_since = None
        return self._controller.seen_up(now) + ([Note("ready", self._kind)] if booted else [])

    def _abandon_boot(self, now: float, reason: str) -> list[Decision]:
        """Stop waiting for the boot: the console responds, but not every bundle was seen up."""
        self._booting_since = None
        return self._controller.close(now, "abandoned", reason) + self._controller.seen_up(now)

    def _repair_controller(self, now: float, remedy: Remedy, cause: str) -> list[Decision]:
        self._controller.seen_down()
        decisions = self._abandon_bundles(now, cause) + self._controller.detect(now, cause)
        decisions += self._controller.attempt(now, Action(CONTROLLER, remedy), self._dry_run)
        if decisions and isinstance(decisions[-1], Action):
            self._begin_boot(now, now, ours=True)
        elif self._controller.gave_up:
            self._escalation = ""
        return decisions

    def _abandon_bundles(self, now: float, reason: str) -> list[Decision]:
        decisions: list[Decision] = []
        for bundle in self._bundles.values():
            bundle.since = bundle.active_at = None
            bundle.waiting = False
            bundle.part.seen_down()
            decisions += bundle.part.close(now, "abandoned", reason)
        return decisions

    def _on_refusal(self, now: float, seen: Observation) -> list[Decision]:
        self._escalation = ""
        if self._refused_since is None:
            self._refused_since = now
        if not self._within_grace(now):
            return self._report_blocked("console", seen.detail) + self._abandon_boot(
                now, seen.detail
            )
        return (
            [] if self._refusal_is_expected(now) else self._report_blocked("console", seen.detail)
        )

    def _refusal_is_expected(self, now: float) -> bool:
        """A console opens its port some time before its commands and its logins work."""
        if self._refused_since is None or not self._within_grace(now):
            return False
        if self._ever_answered:
            return True
        return self._launched and now - self._refused_since < _FIRST_LOGIN_GRACE_MS

    def _on_silence(self, now: float, seen: Observation, asked_at: float) -> list[Decision]:
        before = self._silence or _Silence(asked_at, now, 0, seen)
        self._silence = _Silence(before.since, now, before.polls + 1, seen)
        if not self._kind and (cause := self._hang_reason(now)):
            return self._report_blocked("console", cause, once=True)
        return []

    def _hang_reason(self, now: float) -> str:
        """Why the controller counts as hung, or "" if it does not."""
        silence = self._silence
        if silence is None or silence.polls < _MIN_SILENT_POLLS or self._within_grace(now):
            return ""
        if silence.until - silence.since < self._settings.silence_limit:
            return ""
        length = format_duration(silence.until - silence.since, digits=3)
        return f"silent for {length}: {silence.last.detail}"

    def _restart_if_hung(self, now: float) -> list[Decision]:
        cause = self._hang_reason(now)
        if not cause or self._silence is None:
            return []
        if self._silence.last.reach is Reach.CLOSED and not (self._ever_answered or self._launched):
            problem = "the console has never answered; is its address right?"
            return self._report_blocked("console", problem)
        return self._repair_controller(now, Remedy.RESTART, cause)

    def _on_bundle_states(self, now: float, seen: Observation) -> list[Decision]:
        up = _UP[self._settings.states]
        self._ever_listed |= {n for n, s in seen.states.items() if s is not State.UNINSTALLED}
        decisions: list[Decision] = []
        if all(state in up for state in seen.states.values()):
            self._escalation = ""
            decisions += self._all_up(now)
        else:
            if self._all_up_at is not None and self._booting_since is not None:
                decisions.append(self._controller.note(now, "inactive"))
            self._not_all_up()
            if not self._within_grace(now) and not self._escalation:
                decisions += self._abandon_boot(now, "it answers, but not every bundle is up")
        for name in self._bundles.keys() - seen.states.keys():
            decisions += self._bundles.pop(name).part.close(now, "abandoned", "no longer installed")
        for name, state in seen.states.items():
            if name not in self._bundles:
                self._bundles[name] = _Bundle(
                    Part("bundle", name, self._settings, self._episode_numbers)
                )
            bundle = self._bundles[name]
            bundle.waiting = state in _AWAITS_DEPENDENCY and state not in up
            if state in up:
                decisions += self._bundle_up(now, name, bundle)
            elif name not in self._ever_listed:
                if self._booting_since is None:  # a misspelled name must not cause a restart
                    decisions += self._report_blocked(
                        f"bundle {name}", f"there is no bundle {name}"
                    )
            elif not self._escalation:
                decisions += self._repair_bundle(now, name, bundle, state)
        return decisions

    def _bundle_up(self, now: float, name: str, bundle: _Bundle) -> list[Decision]:
        part, bundle.since = bundle.part, None
        self._reported.pop(f"bundle {name}", None)
        if self._serving and part.episode and part.episode.acted:
            if bundle.active_at is not None:
                return []
            bundle.active_at = now
            return [part.note(now, "active")]
        decisions = part.seen_up(now)
        bundle.escalated &= part.attempts > 0
        return decisions

    def _repair_bundle(
        self, now: float, name: str, bundle: _Bundle, state: State
    ) -> list[Decision]:
        settings, part = self._settings, bundle.part
        booting = self._booting_since is not None
        remedy = _REMEDIES[settings.states].get(state)
        part.seen_down()
        if bundle.since is None or (remedy is None) != (bundle.remedy is None):
            bundle.since = now
        bundle.remedy = remedy
        decisions = [] if booting else part.detect(now, state.value)
        if bundle.active_at is not None:
            bundle.active_at = None
            decisions.append(part.note(now, "inactive", state.value))
        if remedy is None:
            due = max(bundle.since, part.attempted_at) + settings.stuck_limit
        else:
            due = bundle.since + (settings.boot_debounce if booting else settings.debounce)
        if now < due or not part.backoff_elapsed(now):
            return decisions
        if bundle.waiting and self._serving and not self._serving.had_majority(now):
            problem = f"{name} is {state.value}. Not restarted: it may only lack a majority"
            return decisions + self._report_blocked(f"bundle {name}", problem)
        # Restart the controller at most once for each failing bundle.
        may_escalate = self._kind and not (booting or bundle.escalated or part.gave_up)
        if may_escalate and 0 < settings.escalate_after <= part.attempts:
            bundle.escalated = True
            self._escalation = f"{name} is {state.value} after {part.attempts} attempts"
            return decisions
        return decisions + part.attempt(now, Action(name, remedy or Remedy.RESTART), self._dry_run)

    def _report_blocked(self, topic: str, problem: str, *, once: bool = False) -> list[Decision]:
        known = self._reported.get(topic)
        if known == problem or (once and known):
            return []
        self._reported[topic] = problem
        return [Note("blocked", detail=problem)]
