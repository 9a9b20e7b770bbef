"""When faults come, and whom they hit. Every choice is drawn from the case's seed."""

import random
import statistics
from collections.abc import Callable
from typing import cast

from raftlab_records.errors import RaftlabError
from raftlab_records.faults import FaultName
from raftlab_records.formats.manifest import CaseRecord, Scenario
from raftlab_records.machine import now_ms
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.experiment.settings import FaultSettings
from raftlab_testbed.faults.injector import Injector
from raftlab_testbed.faults.recovery import Recovery, Trial
from raftlab_testbed.faults.settling import Settler

# Between trials: long enough for a restarted replica's links to be dialled and used.
_PAUSE_MS = 100
_BURST_NOTICE_MS = 40
_SPARE_MS = 300_000  # beyond recovery_timeout, for what restores the cluster


class Schedule:
    def __init__(
        self,
        cluster: LiveCluster,
        settings: FaultSettings,
        scenario: Scenario,
        show: Callable[[float], None],
    ) -> None:
        self._cluster, self._recorder = cluster, cluster.recorder
        self._replicas = cluster.point.replicas
        self._settings, self._scenario = settings, scenario
        self._show = show
        self._planned: list[tuple[float, Recovery]] = []
        self._settler = Settler(cluster, scenario.name)
        self._injector = Injector(cluster, settings)
        self._random = random.Random(f"{cluster.point.seed}/{scenario.name}")

    def run(self, case: CaseRecord) -> None:
        """Inject the scenario's faults, and add its flags and findings to the case."""
        try:
            if self._settings.schedule == "poisson":
                self._poisson()
            else:
                self._trials()
            self._await_stable_leader()  # so that the last fault's aftermath is measured too
        finally:
            case.flags += self._settler.flags + self._late_burst_flags()
            case.findings += self._settler.findings

    def _trials(self) -> None:
        for number in range(self._settings.repeat):
            self._show(number / self._settings.repeat)
            trial = Trial(self._scenario.name, number + 1, self._settings)
            if self._settings.schedule == "rolling":
                for victim in self._random.sample(self._replicas, len(self._replicas)):
                    self._await(self._hit(trial, [victim], self._await_stable_leader()))
            elif self._settings.schedule == "burst":
                self._await_stable_leader()
                self._await(self._burst(trial))
            else:
                leader = self._await_stable_leader()
                self._await(self._hit(trial, self._victims(leader), leader))

    def _late_burst_flags(self) -> list[str]:
        lags_ms = [r.moment.at_ms - planned_ms for planned_ms, r in self._planned if r.moment]
        if not lags_ms or (lag_ms := statistics.median(lags_ms)) < self._settings.window / 2:
            return []
        return [
            f"The failures of {self._scenario.name} took effect {lag_ms:.0f} ms late, "
            f"against a window of {self._settings.window:g} ms."
        ]

    def _await_stable_leader(self) -> str:
        """Wait until the cluster is at rest, then a random time more. Returns the leader."""
        timers, watchdog = self._cluster.point.timers, self._cluster.point.settings.watchdog
        # The fault must come at a uniform phase of both the heartbeat and the watchdog's poll.
        pause_ms = _PAUSE_MS + 2 * self._cluster.point.longest_round_trip_ms
        pause_ms += self._random.uniform(0, timers.heartbeat_ms)
        pause_ms += self._random.uniform(0, watchdog.poll) * watchdog.enabled
        return self._settler.await_stable_leader(pause_ms)

    def _hit(self, trial: Trial, victims: list[str], leader: str) -> list[Recovery]:
        caused = None
        if self._settings.definition.one_link:
            order = self._random.sample(self._replicas, len(self._replicas))
            peers = [self._settings.peer, *(name for name in order if name != leader)]
            peer = next(name for name in peers if name and name not in victims)
            caused = now_ms(), self._injector.break_link(victims[0], peer)
        elif self._settings.definition.cuts_links:
            caused = now_ms(), self._injector.partition(victims)
        return [
            Recovery(self._cluster, self._injector, trial, self._kind(), victim, caused)
            for victim in victims
        ]

    def _victims(self, leader: str) -> list[str]:
        if self._settings.zone is not None:
            return self._cluster.point.replicas_in(self._settings.zone)
        # A shuffle takes the same draws whoever leads, which keeps later choices repeatable.
        order = self._random.sample(self._replicas, len(self._replicas))
        followers = [name for name in order if name != leader]
        target = self._settings.target
        if target == "leader":
            order = [leader, *followers]
        elif target == "follower":
            order = followers
        elif target in self._replicas:
            order = [target, *(name for name in followers if name != target)]
        return order[: self._scenario.failures]

    def _burst(self, trial: Trial) -> list[Recovery]:
        client, failures = self._cluster.client, self._scenario.failures
        at_ms = now_ms() + _BURST_NOTICE_MS + 4 * max(self._cluster.point.client_delays_ms)
        at_ms += 2 * self._cluster.point.longest_round_trip_ms  # for a write under way to end
        at_ms += 4 * client.clock_error_ms  # half the round trip to a remote client
        client.call(
            "request", scenario=trial.scenario, trial=trial.number, due_ms=at_ms + client.offset_ms
        )
        recoveries = []
        for victim in self._random.sample(self._replicas, failures):
            at_ms += self._random.expovariate(failures / self._settings.window)
            self._recorder.sleep_until(at_ms)
            recoveries.append(Recovery(self._cluster, self._injector, trial, self._kind(), victim))
            self._planned.append((at_ms, recoveries[-1]))
        return recoveries

    def _poisson(self) -> None:
        """Faults arrive at each replica at the same rate. One that finds it down is dropped."""
        mttf_ms, duration_ms = self._settings.mttf, self._settings.duration
        assert mttf_ms and duration_ms
        self._await_stable_leader()
        at_ms = start_ms = now_ms()
        self._scenario.start_ms = self._recorder.case_ms(start_ms)
        recoveries: list[Recovery] = []
        latest: dict[str, Recovery] = {}
        try:
            while True:
                at_ms += self._random.expovariate(len(self._replicas) / mttf_ms)
                victim, kind = self._random.choice(self._replicas), self._kind()
                while now_ms() < (wake_ms := min(at_ms, start_ms + duration_ms)):
                    self._show((now_ms() - start_ms) / duration_ms)
                    self._recorder.sleep_until(min(wake_ms, now_ms() + 1000))
                if at_ms >= start_ms + duration_ms:
                    break
                if victim in latest:
                    if not latest[victim].can_fail_again:
                        continue
                    latest[victim].cut_short()
                trial = Trial(self._scenario.name, len(recoveries) + 1, self._settings)
                latest[victim] = Recovery(self._cluster, self._injector, trial, kind, victim)
                recoveries.append(latest[victim])
        finally:
            self._scenario.end_ms = self._recorder.case_ms(min(now_ms(), start_ms + duration_ms))
        self._await(recoveries)

    def _kind(self) -> FaultName:
        return cast(FaultName, self._random.choice(self._settings.definition.members).name)

    def _await(self, recoveries: list[Recovery]) -> None:
        deadline_ms = (
            now_ms() + self._settings.recovery_timeout + self._settings.down_for + _SPARE_MS
        )
        if not self._recorder.wait(lambda: all(r.finished for r in recoveries), deadline_ms):
            raise RaftlabError("a fault could not be undone.")
        for name in filter(None, (recovery.rebooted for recovery in recoveries)):
            self._settler.note_reboot(name, "hung while its bundle stopped")
        if self._settings.schedule == "burst":
            self._cluster.await_client("request_finished")
