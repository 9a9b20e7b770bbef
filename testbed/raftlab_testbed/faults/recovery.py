"""One fault, from its injection to its row in repairs.csv."""

import itertools
import threading
from dataclasses import dataclass

from raftlab_records.faults import FaultName, fault_kind
from raftlab_records.formats.rows import Fault, Repair
from raftlab_records.machine import now_ms
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.cluster.outage import Outage
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.settings import FaultSettings
from raftlab_testbed.faults.injector import Injector

_FAULT_IDS = itertools.count()
_REPORTING_DELAY_MS = 150  # hosts report in batches


@dataclass(frozen=True)
class Trial:
    scenario: str
    number: int
    settings: FaultSettings


class Recovery:
    """Runs in a thread of its own from construction, since a fault can take a while to cause."""

    def __init__(
        self,
        cluster: LiveCluster,
        injector: Injector,
        trial: Trial,
        kind: FaultName,
        replica: str,
        caused: tuple[float, Moment] | None = None,
    ) -> None:
        """`caused` is when a fault that several replicas share was asked for, and took effect."""
        self._cluster, self._recorder = cluster, cluster.recorder
        self._injector = injector
        self._trial, self._kind, self._replica = trial, kind, replica
        self._definition = fault_kind(kind)
        self._fault_id = next(_FAULT_IDS)
        self.moment: Moment | None = None
        self._released_ms: float | None = None  # when the set repair time ran out
        self._promoted_ms: float | None = None
        self._cut_short_ms: float | None = None
        self._deposed = False  # a leader that came back found a later term
        self.rebooted: str | None = None  # the replica, if its bundle's stop hung
        self.finished = False
        threading.Thread(target=self._run, args=(caused,), daemon=True).start()

    @property
    def can_fail_again(self) -> bool:
        """Whether the replica is running again, even if it has not rejoined yet."""
        if self.moment is None:
            return False
        if self._definition.holds_syncs:
            return now_ms() >= self._due_ms
        if not self._definition.restarts:
            return self._released_ms is not None
        return self._sighting("answered") is not None and self._running_ms() is not None

    @property
    def _due_ms(self) -> float:
        return self._at_ms + self._trial.settings.down_for

    def cut_short(self) -> None:
        """The replica is about to fail again, which ends the watch for its rejoining."""
        self._cut_short_ms = now_ms()
        self._recorder.wake()

    def _run(self, caused: tuple[float, Moment] | None) -> None:
        try:
            asked_ms, moment = caused or (
                now_ms(),
                self._injector.inject(self._kind, self._replica),
            )
            self._follow(asked_ms, moment)
        except Exception as error:
            self._recorder.fail(error)
        self.finished = True
        self._recorder.wake()

    def _follow(self, asked_ms: float, moment: Moment) -> None:
        recorder, at_ms = self._recorder, moment.at_ms
        self._earliest_ms = at_ms - moment.error_ms
        self._role, self._term = recorder.role_at(self._replica, self._earliest_ms)
        self._at_ms, self.moment = at_ms, moment
        # If the fault is dated exactly, what a stopping leader still acknowledges is real service.
        lost_term = self._term if self._role == "leader" and moment.error_ms else 0
        recorder.begin_outage(self._fault_id, Outage(at_ms + moment.error_ms, now_ms(), lost_term))
        recorder.store(
            Fault(
                *self._identity(),
                recorder.case_ms(asked_ms),
                recorder.case_ms(at_ms),
                moment.error_ms,
            )
        )
        if self._definition.restarts:
            recorder.note_role(self._replica, at_ms, "down", self._term)
        deadline_ms = at_ms + self._trial.settings.recovery_timeout
        if hangs := self._replica in recorder.hanging_stops:
            deadline_ms = min(deadline_ms, now_ms())  # what the reboot takes is no repair time
        observed_ms = deadline_ms
        try:
            if self._definition.stops_cleanly:
                self._finish_stop()
            if self._injector.left_to_watchdog(self._kind):
                recorder.explain_failure(self._replica)
                self._watch()
            elif self._due_ms < deadline_ms and not hangs:
                recorder.sleep_until(self._due_ms)
                self._repair()
            if recorder.wait(self._recovered, deadline_ms + _REPORTING_DELAY_MS):
                self._flush()
                if self._role == "leader" and not self._definition.restarts:
                    self._await_late_election(deadline_ms)
        except BaseException:
            observed_ms = min(deadline_ms, now_ms())
            raise
        finally:
            # Also when the case breaks off: what was seen of the recovery is a censored row.
            recorder.store(self._row(observed_ms))
            recorder.forget_outage(self._fault_id)
        if hangs:
            self._reboot()
        elif self._released_ms is None and not self._injector.left_to_watchdog(self._kind):
            # The recovery timed out before down_for had passed. A trial can be repaired at once. In
            # a Poisson run we wait, since the time that a replica is down is being measured.
            if self._trial.settings.schedule == "poisson":
                recorder.sleep_until(self._due_ms)
            self._repair()

    def _finish_stop(self) -> None:
        if not self._cluster.members[self._replica].finish_stop():
            self._recorder.killed_stops[self._replica] += 1
        # It may have taken another role on its way out.
        role, term = self._recorder.role_at(self._replica, now_ms())
        if role != "down":
            self._recorder.note_role(self._replica, now_ms(), "down", term)

    def _watch(self) -> None:
        self._cluster.client.call("watch", replica=self._replica, fault_id=self._fault_id)

    def _repair(self) -> None:
        if self._definition.restarts:
            self._released_ms = now_ms()
            self._watch()
            if self._injector.restart(self._kind, self._replica):
                # It counts in a majority from now on, even if it serves no client for a while.
                self._promoted_ms = now_ms()
        elif self._definition.holds_syncs and now_ms() >= self._due_ms:  # its host has ended it
            self._watch()
            self._released_ms = self._due_ms
        else:
            released_ms = self._injector.release(self._kind, self._replica).at_ms
            self._watch()
            self._released_ms = released_ms

    def _reboot(self) -> None:
        self._recorder.hanging_stops.remove(self._replica)
        self._cluster.members[self._replica].reboot(discard_state=False)
        self._released_ms, self.rebooted = now_ms(), self._replica
        self._watch()

    def _flush(self) -> None:
        """Hosts report independently, so fetch the role changes and detections still on them."""
        for name in self._cluster.point.replicas:
            if name == self._replica or self._role == "leader":
                self._cluster.members[name].flush()

    def _await_late_election(self, deadline_ms: float) -> None:
        """A leader can be back, and commit a write, while the election it caused is under way."""
        if self._elected_ms() is not None or self._released_ms is None:
            return
        point, recorder = self._cluster.point, self._recorder
        # By then every follower has heard the leader again, or has finished a pre-vote.
        heard_ms = self._released_ms + point.timers.heartbeat_ms
        heard_ms += 2 * (point.longest_round_trip_ms + point.settings.disk.sync)
        if recorder.wait(lambda: self._cut_short_ms, min(heard_ms, deadline_ms)):
            return
        self._flush()
        terms = [recorder.role_at(name, heard_ms)[1] for name in point.replicas]
        self._deposed = max(terms) > self._term
        if self._deposed:
            recorder.wait(self._elected_ms, deadline_ms + _REPORTING_DELAY_MS)

    def _elected_ms(self) -> float | None:
        return next(iter(self._recorder.leaders_after(self._earliest_ms, self._term)), None)

    def _recovered(self) -> bool:
        back = self._cut_short_ms is not None or self._sighting("rejoined") is not None
        return back and self._recorder.outage_end(self._fault_id) is not None

    def _sighting(self, what: str) -> float | None:
        if what == "rejoined" and self._promoted_ms is not None:
            return self._promoted_ms
        return self._recorder.sightings.get((self._fault_id, what))

    def _detected_ms(self) -> float | None:
        if not self._injector.left_to_watchdog(self._kind):
            return self._released_ms
        found_ms = self._recorder.detection_after(self._replica, self._earliest_ms)
        return None if found_ms is None else max(found_ms, self._at_ms)

    def _running_ms(self) -> float | None:
        """The first sign of the restarted component: a role that it logged, or an answer."""
        detected_ms = self._detected_ms()
        if detected_ms is None:
            return None
        signs = (
            self._recorder.first_role_after(self._replica, detected_ms),
            self._sighting("answered"),
        )
        return min((max(at_ms, detected_ms) for at_ms in signs if at_ms is not None), default=None)

    def _identity(self) -> tuple[str, str, int, FaultName, str, str]:
        trial = self._trial
        return (
            self._recorder.case,
            trial.scenario,
            trial.number,
            self._kind,
            self._replica,
            self._role,
        )

    def _row(self, observed_ms: float) -> Repair:
        ends = {"detect": self._detected_ms()}
        if self._definition.restarts:
            ends["restart"] = self._running_ms()
        ends["rejoin"] = self._sighting("rejoined")
        phases = Phases()
        phases.in_turn(self._at_ms, ends, min(observed_ms, self._cut_short_ms or observed_ms))
        outage_end_ms = self._recorder.outage_end(self._fault_id)
        if self._role == "leader":
            elected_ms = self._elected_ms()
            # A leader that was back before anyone missed it caused no election.
            # A stall need not stop a leader from leading, however long the client waits.
            gone = self._definition.restarts or (
                outage_end_ms is None and not self._definition.holds_syncs
            )
            if elected_ms is not None or self._deposed or gone:
                phases.in_turn(self._at_ms, {"election": elected_ms}, observed_ms)
        phases.in_turn(self._at_ms, {"outage": outage_end_ms}, observed_ms)
        return Repair(
            *self._identity(),
            at_ms=self._recorder.case_ms(self._at_ms),
            repaired_by="watchdog" if self._injector.left_to_watchdog(self._kind) else "timer",
            detect_ms=phases.durations_ms.get("detect"),
            restart_ms=phases.durations_ms.get("restart"),
            rejoin_ms=phases.durations_ms.get("rejoin"),
            election_ms=phases.durations_ms.get("election"),
            outage_ms=phases.durations_ms.get("outage"),
            censored=bool(phases.censored),
            censored_phases="+".join(phases.censored),
        )


class Phases:
    def __init__(self) -> None:
        self.durations_ms: dict[str, float] = {}
        self.censored: list[str] = []

    def in_turn(self, start_ms: float, ends: dict[str, float | None], observed_ms: float) -> None:
        """Each phase starts as the last ends. The first open one is censored at `observed_ms`."""
        for phase, end_ms in ends.items():
            if end_ms is None or end_ms > observed_ms:
                self.durations_ms[phase] = max(0.0, observed_ms - start_ms)
                self.censored.append(phase)
                return
            self.durations_ms[phase] = max(0.0, end_ms - start_ms)
            start_ms = max(start_ms, end_ms)
