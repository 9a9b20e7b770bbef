"""Brings the cluster back to rest between trials, so that no trial inherits another's trouble."""

from collections import Counter

from raftlab_records.durations import SECOND
from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.cluster.live import LiveCluster, NotSettledError

_MAX_ELECTIONS = 100
_STUCK_TIMEOUTS = 10
_MIN_STUCK_MS = 5 * SECOND
_LAGGED = "never caught up with the leader"


class Settler:
    """For one scenario. What it had to do on the way ends up in `findings` and `flags`."""

    def __init__(self, cluster: LiveCluster, scenario: str) -> None:
        self._cluster, self._recorder = cluster, cluster.recorder
        self._scenario = scenario
        self._reboots: Counter[tuple[str, str]] = Counter()  # by replica and reason
        self._overloaded = False

    @property
    def findings(self) -> list[str]:
        return [
            f"In {self._scenario}, {name} {what}, so that the case could go on"
            + (f" ({times:,} times)." if times > 1 else ".")
            for (name, what), times in self._reboots.items()
        ]

    @property
    def flags(self) -> list[str]:
        flag = (
            f"In {self._scenario}, the clients never caught up with workload.rate, so each trial "
            "began with the backlog of the one before."
        )
        return [flag] if self._overloaded else []

    def note_reboot(self, name: str, trouble: str) -> None:
        self._reboots[name, f"{trouble}. raftlab rebooted it"] += 1

    def await_stable_leader(self, quiet_ms: float) -> str:
        """Wait for all replicas, for the backlog, and for `quiet_ms` without an election."""
        for _ in range(_MAX_ELECTIONS):
            began_ms, leader = now_ms(), self._settle()
            self._overloaded = self._overloaded or not self._cluster.await_backlog()
            self._recorder.sleep_until(now_ms() + quiet_ms)
            if not self._recorder.leaders_after(began_ms):
                return leader
        raise RaftlabError("the leader keeps changing, with no fault to cause it.")

    def _settle(self) -> str:
        cluster = self._cluster
        watched = cluster.point.settings.watchdog.enabled
        can_rebuild = cluster.point.driver.can_discard_state
        stuck_ms = max(_MIN_STUCK_MS, _STUCK_TIMEOUTS * cluster.point.timers.election_max_ms)
        try:
            return cluster.settle(stuck_after_ms=stuck_ms) if can_rebuild else cluster.settle()
        except NotSettledError as error:
            if not error.silent and not error.lagging:
                raise
            silent, lagging = error.silent, error.lagging
        # One empty replica is safe, since every committed write is on the leader that feeds it.
        if can_rebuild and len(lagging) == 1 and not silent:
            cluster.rebuild(lagging[0])
            self._reboots[lagging[0], f"{_LAGGED}. raftlab restarted it with an empty log"] += 1
        else:
            for name in sorted({*silent, *lagging}):
                trouble = "did not come back by itself" if name in silent else _LAGGED
                if name in silent and not watched and cluster.members[name].will_not_start():
                    trouble = "crashed by itself"
                cluster.members[name].reboot(discard_state=False)
                self.note_reboot(name, trouble)
        return cluster.settle()
