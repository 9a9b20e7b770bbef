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
  it is booting. A console that has answered before and now only reports errors counts as silent.
- Start a bundle that has been down for `debounce` (`boot_debounce` during a boot); in the state
  Failure, restart it. Restart a bundle that stays in transition for `stuck_limit`.
- If `escalate_after` attempts do not bring a bundle back, restart the controller once.
- Back off exponentially between attempts. After `give_up_after` of them, try only once in
  `retry_every`. The count is reset once the bundle or controller has been up for `stable_after`.
- With [serving], a boot or a repair ends only when the controller serves. Restart one that is up
  and does not serve, but never for want of a majority.
- A controller that still runs is restarted only if the file gives its peers, and then, unless it
  has none, only when `Turns` allows it.
- If a restart cannot help, as with a refused login or an unknown bundle name, only report it.
- During maintenance, do nothing.
"""

import itertools
import math

from raftlab_records.formats.trace import Kind
from raftlab_watchdog.observation import CONTROLLER, Observation, Reach, Remedy, RollCall, State
from raftlab_watchdog.policy.bundles import BundleRules
from raftlab_watchdog.policy.episodes import Action, Alarms, Decision, Note, Part
from raftlab_watchdog.policy.serving import ServingRecord
from raftlab_watchdog.policy.sight import Sight
from raftlab_watchdog.policy.turns import Turns
from raftlab_watchdog.settings import Membership, PolicySettings, ServingSettings

_NO_CONTROLLER = "nobody"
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
# A dying process closes its ports just before its exit can be seen.
_EXIT_MS = 1000.0
# A start that nothing else confirms counts once it has lasted `stable_after`, within these bounds.
_MIN_UPTIME_MS, _MAX_UPTIME_MS = 1000.0, 10_000.0


def _slowed(poll: float, refused_for: float) -> float:
    return max(poll, min(refused_for * _REFUSED_PAUSE_SHARE, _MAX_POLL_MS))


class RepairPolicy:
    """Turns observations into notes to record and actions to take. Not thread-safe."""

    def __init__(
        self,
        settings: PolicySettings,
        *,
        controller: Kind,
        console: bool,
        can_start_bundles: bool = True,
        serving: ServingSettings | None = None,
        cluster: Membership | None = None,
        dry_run: bool = False,
    ) -> None:
        """`controller` is the kind of failure that the controller's probe repairs; "" if none."""
        self._settings = settings
        self._kind = controller
        self._has_console = console
        self._dry_run = dry_run
        self._uptime = min(max(settings.stable_after, _MIN_UPTIME_MS), _MAX_UPTIME_MS)
        self._episode_numbers = itertools.count(1)
        self._alarms = Alarms()
        self._sight = Sight()
        self._serving = ServingRecord(serving.limit, cluster) if serving else None
        self._knows_peers = cluster is not None
        self._turns = Turns(cluster) if cluster and cluster.has_peers else None
        self._bundles = BundleRules(
            settings,
            self._episode_numbers,
            self._alarms,
            self._serving,
            can_start=can_start_bundles,
            can_escalate=bool(controller),
            dry_run=dry_run,
        )
        self._paused = False
        self._all_up_at: float | None = None  # kept only with [serving]
        self._reset(-math.inf)

    def _reset(self, now: float) -> None:
        self._controller = Part(self._kind, "", self._settings, self._episode_numbers)
        self._controller_seen = False
        self._launched = False
        self._gone = False
        self._identity: str | None = None
        self._booting_since: float | None = None
        self._unconfirmed_until = -math.inf
        self._ready_at: float | None = None  # set while a start awaits that confirmation
        self._stale_before = now
        self._alarms.forget()
        self._sight.forget()
        self._bundles.forget()
        self._not_all_up()

    def controller_interval(self, now: float, poll: float) -> float:
        """The time between polls of the controller, in ms. `poll` is the configured interval."""
        if self._turns and self.wants_peers(now):
            poll = min(poll, self._turns.longest_poll)
        if self._ready_at is None:
            return poll
        return min(poll, max(_MIN_POLL_MS, self._unconfirmed_until - now))

    def console_interval(self, now: float, poll: float) -> float:
        """The time between polls of the console, in ms."""
        since = self._sight.refused_since
        if since is not None and not self._refusal_is_part_of_boot(now):
            return _slowed(poll, now - since)
        return self._repair_interval(now, poll)

    def serving_interval(self, now: float, poll: float) -> float:
        """The time between requests to the URL of [serving], in ms."""
        routine = max(poll, _ROUTINE_SERVING_POLL_MS)
        assert self._serving is not None
        since = self._serving.refused_since(now)
        if since is not None and not self._within_grace(now):
            return _slowed(routine, now - since)
        return self._repair_interval(now, routine)

    def _repair_interval(self, now: float, poll: float) -> float:
        began = self._bundles.last_attempt()
        if self._booting_since is not None:
            began = max(began, self._booting_since)
        return min(poll, max(_MIN_POLL_MS, (now - began) * _REPAIR_TIME_ERROR))

    def wants_serving(self) -> bool:
        """Whether to ask the URL of [serving]. Sent too early, a request may hang and add time."""
        return self._all_up_at is not None or self._bundles.await_serving()

    def wants_peers(self, now: float) -> bool:
        """Whether a decision may come to depend on the cluster's majority."""
        awaits_majority = self._serving is not None and self._bundles.await_dependency()
        return self.known_to_serve(now) is not True or awaits_majority

    def known_to_serve(self, now: float) -> bool | None:
        """None if a restart may become due, and only a roll call can tell whether it serves."""
        if self._bundles.escalation or (self._sight.silence and not self._within_grace(now)):
            return None
        return self._serving is None or self._serving.failing_since is None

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
        # An unconfirmed repair is only known to have taken until it looked ready.
        until = now if self._ready_at is None else self._ready_at
        closed = self._bundles.abandon(now, reason)
        return closed + self._controller.close(until, "abandoned", reason)

    def on_controller(self, now: float, seen: Observation) -> list[Decision]:
        """Decide on an observation of the process, container or host."""
        if self._paused:
            return []
        if seen.reach is not Reach.ANSWERED:
            return self._alarms.report(CONTROLLER, seen.detail)
        self._alarms.clear(CONTROLLER)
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
        if self._bundles.escalation:
            return decisions + self._restart(now, self._bundles.escalation)
        return decisions + (self._restart_if_hung(now) or self._restart_if_not_serving(now))

    def on_console(self, now: float, seen: Observation, asked_at: float) -> list[Decision]:
        """Decide on an observation of the bundles, from a poll that was sent at `asked_at`."""
        # A poll sent before the last start may have been answered by the old controller.
        if self._paused or self._gone or asked_at < self._stale_before:
            return []
        if self._kind and self._identity is None:
            return []
        was_silent, was_lost = self._sight.silence is not None, self._sight.lost
        self._sight.on_poll(now, seen, asked_at)
        if was_silent and not self._sight.silence and not self._kind:
            self._booting_since = now  # whoever runs the controller may have restarted it
        if seen.reach is Reach.ANSWERED:
            self._alarms.clear("console")
            regained: list[Decision] = [Note("regained_sight")] if was_lost else []
            return regained + self._on_bundle_states(now, seen)
        self._seen_not_ready()
        self._not_all_up()
        decisions = self._report_lost_sight(now, seen)
        if not self._sight.silence:
            return decisions + self._on_refusal(now, seen)
        if not self._kind and (cause := self._hang_reason(now)):
            decisions += self._alarms.report("console", cause, once=True)
        return decisions

    def on_serving(self, now: float, seen: Observation, asked_at: float) -> list[Decision]:
        """Decide on the answer of the URL of [serving], to a request sent at `asked_at`."""
        assert self._serving is not None
        serves = seen.reach is Reach.ANSWERED
        decisions = self._bundles.on_serving(now, asked_at) if serves else []
        if self._all_up_at is None or asked_at < self._all_up_at:
            return decisions
        self._serving.on_answer(now, seen)
        if serves:
            self._alarms.clear("serving")
            return decisions + self._ready(now)
        self._seen_not_ready()
        problem = self._serving_problem(now)
        reason = self._serving.why_not_restart(launched=self._launched)
        if problem and (reason or not self._kind):
            text = f"{problem}. Not restarted: {reason or 'the file gives no way to do that'}"
            return self._alarms.report("serving", text, once=True)
        return []

    def on_peers(self, now: float, call: RollCall | None) -> None:
        """Note which members were just seen serving; None if they were not asked."""
        assert self._turns is not None
        if self._serving:
            self._serving.on_peers(now, one_serves=bool(call and call.peers_serving))
        if call:
            self._turns.on_roll_call(now, call)
        else:
            self._turns.forget()

    def _adopt_if_new(self, now: float, seen: Observation, first: bool) -> list[Decision]:
        """Notice a controller that someone else has started."""
        known, self._identity = self._identity, seen.identity
        if known is None:
            self._stale_before = now
        if not first and (known is None or known == seen.identity):
            return []
        closed = self._bundles.abandon(now, "the controller is a new one")
        self._begin_boot(now, now - (seen.age_ms or 0.0), ours=False)
        self._identity = seen.identity
        return [*closed, Note("adopted", self._kind, detail=seen.detail)]

    def _begin_boot(self, now: float, since: float, *, ours: bool) -> None:
        self._launched |= ours
        self._booting_since = since
        self._stale_before = now
        self._identity = None
        # A command may exit at once, and a console that is up at once may be another process's.
        doubtful = ours or not self._has_console
        self._unconfirmed_until = since + self._uptime if doubtful else -math.inf
        self._sight.forget()
        self._bundles.on_boot()
        self._alarms.clear("restart")
        if self._turns:
            self._turns.forget()
        self._not_all_up()

    def _within_grace(self, now: float) -> bool:
        since = self._booting_since
        return since is not None and now - since < self._settings.boot_grace

    def _on_bundle_states(self, now: float, seen: Observation) -> list[Decision]:
        decisions: list[Decision] = []
        if self._bundles.all_up(seen.states):
            self._bundles.escalation = ""
            decisions += self._all_up(now)
        else:
            if self._all_up_at is not None and self._booting_since is not None:
                decisions.append(self._controller.note(now, "inactive"))
            self._seen_not_ready()
            self._not_all_up()
            if not self._within_grace(now) and not self._bundles.escalation:
                decisions += self._abandon_boot(now, "it answers, but not every bundle is up")
        booting = self._booting_since is not None
        return decisions + self._bundles.on_states(now, seen.states, booting=booting)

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
        self._all_up_at = self._ready_at = None

    def _seen_not_ready(self) -> None:
        """What is seen down and then up has really started, and needs no further confirmation."""
        self._unconfirmed_until, self._ready_at = -math.inf, None

    def _ready(self, now: float) -> list[Decision]:
        """End the boot. The wait for its confirmation is no part of the repair time."""
        self._alarms.clear("restart")
        ready_at = now if self._ready_at is None else self._ready_at
        if now < self._unconfirmed_until:
            self._ready_at = ready_at
            return []
        booted = self._booting_since is not None and self._controller.episode is None
        self._booting_since = self._ready_at = None
        return self._controller.seen_up(ready_at) + ([Note("ready", self._kind)] if booted else [])

    def _abandon_boot(self, now: float, reason: str) -> list[Decision]:
        """Stop waiting for the boot: the console responds, but not every bundle was seen up."""
        self._booting_since = None
        return self._controller.close(now, "abandoned", reason) + self._controller.seen_up(now)

    def _restart(self, now: float, cause: str) -> list[Decision]:
        """Restart a controller that still runs, unless its cluster has to come first."""
        proven = self._serving.url_is_proven if self._serving else self._sight.ever_answered
        if not self._knows_peers:
            self._bundles.escalation_waits = True
            text = f"{cause}. Not restarted: the file gives no peers"
            return self._alarms.report("restart", text, once=True)
        if self._turns and not self._turns.allow_restart(now, url_is_proven=proven):
            self._bundles.escalation_waits = True
            reason = self._turns.why_wait(url_is_proven=proven)
            text = f"{cause}. Not restarted yet: {reason}"
            return self._alarms.report("restart", text, once=True) if reason else []
        return self._repair_controller(now, Remedy.RESTART, cause)

    def _repair_controller(self, now: float, remedy: Remedy, cause: str) -> list[Decision]:
        self._controller.seen_down()
        decisions = self._bundles.abandon(now, cause) + self._controller.detect(now, cause)
        decisions += self._controller.attempt(now, Action(CONTROLLER, remedy), self._dry_run)
        if decisions and isinstance(decisions[-1], Action):
            self._begin_boot(now, now, ours=True)
        elif self._controller.gave_up:
            self._bundles.escalation = ""
        return decisions

    def _report_lost_sight(self, now: float, seen: Observation) -> list[Decision]:
        sight, silence = self._sight, self._sight.silence
        if sight.lost or self._within_grace(now) or not (silence or sight.ever_answered):
            return []
        if self._kind and seen.reach is Reach.CLOSED and silence and silence.length < _EXIT_MS:
            return []
        sight.lost = True
        return [Note("lost_sight", detail=seen.detail)]

    def _on_refusal(self, now: float, seen: Observation) -> list[Decision]:
        self._bundles.escalation = ""
        since = self._sight.refused_since
        assert since is not None
        if self._within_grace(now):
            if self._refusal_is_part_of_boot(now):
                return []
            return self._alarms.report("console", seen.detail)
        # A controller that is shutting down refuses logins too, and needs no person.
        if self._sight.ever_answered and now - since < self._settings.silence_limit:
            return []
        return self._alarms.report("console", seen.detail) + self._abandon_boot(now, seen.detail)

    def _refusal_is_part_of_boot(self, now: float) -> bool:
        """A console opens its port some time before its commands and its logins work."""
        since = self._sight.refused_since
        if since is None or not self._within_grace(now):
            return False
        return self._sight.ever_answered or (self._launched and now - since < _FIRST_LOGIN_GRACE_MS)

    def _hang_reason(self, now: float) -> str:
        if self._within_grace(now):
            return ""
        return self._sight.hang_reason(self._settings.silence_limit)

    def _restart_if_hung(self, now: float) -> list[Decision]:
        cause, silence = self._hang_reason(now), self._sight.silence
        if not cause or silence is None:
            return []
        if silence.last.reach is Reach.CLOSED and not (self._sight.ever_answered or self._launched):
            problem = "the console has never answered; is its address right?"
            return self._alarms.report("console", problem)
        return self._restart(now, cause)

    def _serving_problem(self, now: float) -> str:
        return self._serving.problem() if self._serving and not self._within_grace(now) else ""

    def _restart_if_not_serving(self, now: float) -> list[Decision]:
        serving, problem = self._serving, self._serving_problem(now)
        if serving is None or not problem or serving.why_not_restart(launched=self._launched):
            return []
        decisions = self._restart(now, problem)
        serving.restarted |= any(isinstance(decision, Action) for decision in decisions)
        return decisions
