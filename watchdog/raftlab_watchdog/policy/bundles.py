"""The rules for the bundles of a controller whose console answers."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from raftlab_watchdog.observation import Remedy, State
from raftlab_watchdog.policy.episodes import Action, Alarms, Decision, Part
from raftlab_watchdog.policy.serving import ServingRecord
from raftlab_watchdog.settings import PolicySettings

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


@dataclass
class _Bundle:
    part: Part
    remedy: Remedy | None = None
    since: float | None = None  # when it began to need that remedy; None while it is up
    escalated: bool = False
    waiting: bool = False  # for a dependency, which may be the cluster's majority
    dependent: bool = False  # it waits because another watched bundle has failed
    active_at: float | None = None  # set while its repair only awaits serving


class BundleRules:
    def __init__(
        self,
        settings: PolicySettings,
        numbers: Iterator[int],
        alarms: Alarms,
        serving: ServingRecord | None,
        *,
        can_start: bool,
        can_escalate: bool,
        dry_run: bool,
    ) -> None:
        self._settings = settings
        self._numbers = numbers
        self._alarms = alarms
        self._serving = serving
        self._can_start = can_start
        self._can_escalate = can_escalate
        self._dry_run = dry_run
        self._up = _UP[settings.states]
        self._ever_listed: set[str] = set()
        self.forget()

    def forget(self) -> None:
        self._bundles: dict[str, _Bundle] = {}
        self.escalation = ""  # why the controller is to be restarted
        self.escalation_waits = False  # for the controller's turn; the bundles are tried meanwhile

    def all_up(self, states: Mapping[str, State]) -> bool:
        return self._up.issuperset(states.values())

    def await_serving(self) -> bool:
        return any(bundle.active_at is not None for bundle in self._bundles.values())

    def await_dependency(self) -> bool:
        return any(bundle.waiting for bundle in self._bundles.values())

    def last_attempt(self) -> float:
        """When the latest of the repairs that are still awaited was attempted."""
        parts = (bundle.part for bundle in self._bundles.values())
        return max((part.attempted_at for part in parts if part.awaits_repair), default=-math.inf)

    def abandon(self, now: float, reason: str) -> list[Decision]:
        decisions: list[Decision] = []
        for bundle in self._bundles.values():
            bundle.since = bundle.active_at = None
            bundle.waiting = bundle.dependent = False
            bundle.part.seen_down()
            decisions += bundle.part.close(now, "abandoned", reason)
        return decisions

    def on_boot(self) -> None:
        """Karaf remembers a stop, so each bundle may need a start, even one that was given up."""
        self.escalation = ""
        for bundle in self._bundles.values():
            bundle.part.attempted_at = -math.inf

    def on_serving(self, now: float, asked_at: float) -> list[Decision]:
        """The controller has served a request that was sent at `asked_at`."""
        decisions: list[Decision] = []
        for bundle in self._bundles.values():
            if bundle.active_at is not None and asked_at >= bundle.active_at:
                bundle.active_at = None
                decisions += bundle.part.seen_up(now)
        return decisions

    def on_states(
        self, now: float, states: Mapping[str, State], *, booting: bool
    ) -> list[Decision]:
        self._ever_listed |= {n for n, state in states.items() if state is not State.UNINSTALLED}
        decisions: list[Decision] = []
        for name in self._bundles.keys() - states.keys():
            decisions += self._bundles.pop(name).part.close(now, "abandoned", "no longer installed")
        # Those that wait come last, so that the failure that they wait for is known by then.
        for name, state in sorted(states.items(), key=lambda item: item[1] in _AWAITS_DEPENDENCY):
            if name not in self._bundles:
                self._bundles[name] = _Bundle(Part("bundle", name, self._settings, self._numbers))
            bundle = self._bundles[name]
            bundle.waiting = state in _AWAITS_DEPENDENCY - self._up
            if state in self._up:
                self._alarms.clear(f"bundle {name}")
                decisions += self._on_up(now, bundle)
            elif name not in self._ever_listed:
                if not booting:  # a misspelled name must not cause a restart
                    decisions += self._alarms.report(f"bundle {name}", f"there is no bundle {name}")
            elif not self.escalation or self.escalation_waits:
                decisions += self._on_down(now, bundle, state, booting)
                decisions += self._repair(now, name, state, booting)
        return decisions

    def _on_up(self, now: float, bundle: _Bundle) -> list[Decision]:
        part = bundle.part
        bundle.since, bundle.dependent = None, False
        if self._serving and part.awaits_repair:
            if bundle.active_at is not None:
                return []
            bundle.active_at = now
            return [part.note(now, "active")]
        decisions = part.seen_up(now)
        bundle.escalated &= part.attempts > 0
        return decisions

    def _on_down(self, now: float, bundle: _Bundle, state: State, booting: bool) -> list[Decision]:
        remedy = _REMEDIES[self._settings.states].get(state)
        bundle.part.seen_down()
        if bundle.since is None or (remedy is None) != (bundle.remedy is None):
            bundle.since = now
        bundle.remedy = remedy
        if bundle.active_at is not None:
            bundle.active_at = None
            return [bundle.part.note(now, "inactive", state.value)]
        # On its way back a dependent passes through Starting, which is no failure either.
        bundle.dependent = remedy is None and (
            bundle.dependent or (bundle.waiting and self._failure_is_open())
        )
        return [] if booting or bundle.dependent else bundle.part.detect(now, state.value)

    def _failure_is_open(self) -> bool:
        return any(bundle.part.episode for bundle in self._bundles.values())

    def _repair(self, now: float, name: str, state: State, booting: bool) -> list[Decision]:
        settings, bundle = self._settings, self._bundles[name]
        part = bundle.part
        assert bundle.since is not None
        if bundle.remedy is None:
            due = max(bundle.since, part.attempted_at) + settings.stuck_limit
        else:
            due = bundle.since + (settings.boot_debounce if booting else settings.debounce)
        if now < due or not part.backoff_elapsed(now):
            return []
        if bundle.waiting and self._serving and not self._serving.had_majority(now):
            problem = f"{name} is {state.value}. Not restarted: it may only lack a majority"
            return self._alarms.report(f"bundle {name}", problem)
        # Restart the controller at most once for each failing bundle.
        may_escalate = self._can_escalate and not (booting or bundle.escalated or part.gave_up)
        if may_escalate and 0 < settings.escalate_after <= part.attempts:
            bundle.escalated, self.escalation_waits = True, False
            self.escalation = f"{name} is {state.value} after {part.attempts} attempts"
            return []
        if not self._can_start:
            # With an action in the trace, an outage that ends by itself would pass for a repair.
            part.attempts, part.attempted_at = part.attempts + 1, now
            problem = f"{name} is down, and there is no http.start_url"
            return self._alarms.report(f"bundle {name}", problem)
        stuck_dependent = [] if booting else part.detect(now, state.value)
        action = Action(name, bundle.remedy or Remedy.RESTART)
        return stuck_dependent + part.attempt(now, action, self._dry_run)
