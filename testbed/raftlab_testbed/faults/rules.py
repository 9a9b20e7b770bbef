"""Experiments that tell how a system elects, on three replicas with no watchdog.

They know nothing of the system's description but its timers. Apart from the two on syncs, they run
with no writes, so that no replica's log falls behind and costs it a vote.
"""

import itertools
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from raftlab_records.durations import SECOND, format_duration
from raftlab_records.errors import RaftlabError
from raftlab_records.formats.manifest import Rule
from raftlab_records.machine import now_ms
from raftlab_records.progress import Progress
from raftlab_records.systems.timers import Timers
from raftlab_testbed.cluster import disk_check
from raftlab_testbed.cluster.live import LiveCluster, NotSettledError
from raftlab_testbed.drivers.base import Status
from raftlab_testbed.network.base import DirectedLink

_PATIENCE = 3  # longest timeouts, after which what has not happened is taken not to
_REPEATED_UNDER_MS = 10 * SECOND  # a busy machine can fake the outcome of a shorter experiment
_POLL_MS = 5
_HEARTBEATS = 30
_ONE_MESSAGE_MS = 2  # bytes that come so close together
_SAME_HEARTBEAT = (0.85, 1.2)  # timers fire a little late, and some count from the last answer
_WRITES = 40
_MOST_ELECTIONS = 100

Statuses = dict[str, Status]


class Outcome(NamedTuple):
    value: bool | float | None
    evidence: str


def find_rules(cluster: LiveCluster, progress: Progress) -> list[Rule]:
    lab = _Experiments(cluster)
    experiments = {
        "check_quorum": lab.check_quorum,  # first, since it shows how long an election takes
        "heartbeat_factor": lab.heartbeat,
        "syncs": lab.syncs,
        "pre_vote": lab.pre_vote,
        "leader_lease": lab.lease,
        "sync_blocks": lab.sync_blocks,
        "hands_over_on_stop": lab.hand_over,
    }
    for number, (name, experiment) in enumerate(experiments.items()):
        progress(f"finding the rules: {name}", number / len(experiments))
        outcome = experiment()
        if isinstance(outcome.value, bool) and lab.patience_ms < _REPEATED_UNDER_MS:
            outcome = _confirmed(outcome, experiment)
        lab.found[name] = outcome
    return [Rule(name=name, **outcome._asdict()) for name, outcome in lab.found.items()]


def _confirmed(first: Outcome, experiment: Callable[[], Outcome]) -> Outcome:
    """It takes two outcomes in a row, or three of four."""
    outcomes = [first, experiment()]
    if outcomes[1].value != first.value:
        outcomes += [experiment(), experiment()]
    value = statistics.mode(each.value for each in outcomes)
    alike = [each for each in outcomes if each.value == value]
    if len(alike) < 0.75 * len(outcomes):
        other = next(each for each in outcomes if each.value != value)
        return Outcome(None, f"The tries differed. {alike[0].evidence} {other.evidence}")
    return Outcome(
        value, f"{alike[0].evidence} That held in {len(alike)} of {len(outcomes)} tries."
    )


def hand_over_in(elected_ms: float, timers: Timers) -> Outcome:
    """Whether a leader that was stopped cleanly handed over, by how soon another one led.

    A timer counts from the last heartbeat and may be a tick early, so it can run out two
    heartbeats before the least timeout.
    """
    led = f"After a clean stop, another led in {_time(elected_ms)}"
    if elected_ms < timers.election_min_ms / 2:
        return Outcome(True, f"{led}, before any timer could run out.")
    if elected_ms < timers.election_min_ms - 2 * timers.heartbeat_ms:
        return Outcome(None, f"{led}, which is late for a hand-over and early for a timer.")
    return Outcome(False, f"{led}, as after a crash.")


def _time(ms: float) -> str:
    return format_duration(ms, 3)


def _links(one: str, *others: str) -> list[DirectedLink]:
    return [link for other in others for link in ((one, other), (other, one))]


class _Experiments:
    def __init__(self, cluster: LiveCluster) -> None:
        self._cluster, self._timers = cluster, cluster.point.timers
        self._driver = cluster.point.driver
        self.patience_ms = _PATIENCE * self._timers.election_max_ms
        self._began_ms = now_ms()  # of the experiment under way
        self.found: dict[str, Outcome] = {}

    def check_quorum(self) -> Outcome:
        leader, *followers = self._at_rest()
        with self._cut(_links(leader, *followers)):
            ready_ms = self._cluster.point.settings.cluster.ready_timeout
            if (elected_ms := self._until(self._one_leads(followers), ready_ms)) is None:
                return Outcome(None, "With the leader cut off, the others elected no one.")
            # The real timers may be far longer than those that were stated.
            self.patience_ms = max(self.patience_ms, 2 * elected_ms)
            within_ms = 1.5 * self.patience_ms
            down_ms = self._until(lambda s: leader in s and s[leader].role != "leader", within_ms)
            answers = leader in self._statuses()
        if down_ms is not None:
            return Outcome(True, f"A leader that was cut off stepped down within {_time(down_ms)}.")
        if not answers:
            return Outcome(None, "A leader that was cut off gave no status.")
        return Outcome(False, f"A leader that was cut off still led after {_time(within_ms)}.")

    def heartbeat(self) -> Outcome:
        network, set_ms = self._cluster.network, self._timers.heartbeat_ms
        leader, follower, _ = self._at_rest()
        network.tap((leader, follower))
        self._sleep(max(_HEARTBEATS * set_ms, self.patience_ms / 2))
        gaps = (
            [b - a for a, b in itertools.pairwise(arrivals) if b - a > _ONE_MESSAGE_MS]
            for arrivals in network.tap(None)
        )
        if len(busiest := max(gaps, key=len, default=[])) < 3:
            return Outcome(None, "An idle leader sent too little over any one TCP connection.")
        period_ms = statistics.median(busiest)
        least, most = _SAME_HEARTBEAT
        factor = 1.0 if least < period_ms / set_ms < most else round(period_ms / set_ms, 2)
        return Outcome(
            factor,
            f"An idle leader sent a follower a message every {_time(period_ms)} (the median of "
            f"{len(busiest)}), where {_time(set_ms)} was stated.",
        )

    def syncs(self) -> Outcome:
        if not self._cluster.point.holds_syncs:
            return Outcome(None, "This kernel cannot watch syncs.")
        _, follower, _ = self._at_rest()
        disk_check.take_counts(self._cluster)
        self._cluster.start_workload("syncs", _WRITES)
        self._cluster.await_client("workload_finished")
        # A follower that is behind may sync several writes at once, but one of the two is not.
        count = max(each.syncs for each in disk_check.take_counts(self._cluster).values())
        evidence = f"During {_WRITES} writes in a row, no replica synced more than {count} times."
        if count >= _WRITES / 2:
            return Outcome(
                True, f"During {_WRITES} writes in a row, a replica synced {count} times."
            )
        if self._cluster.hosts[follower].call("act", action="writes_through"):
            return Outcome(None, f"{evidence} But it has a file open with O_DSYNC.")
        return Outcome(False, evidence)

    def pre_vote(self) -> Outcome:
        leader, alone, other = self._at_rest()
        term, recorder = self._statuses()[leader].term, self._cluster.recorder
        with self._cut(_links(alone, leader, other)):
            self._sleep(self.patience_ms)
            status = self._statuses().get(alone)
            self._cluster.members[alone].flush()
            logged = recorder.role_at(alone, now_ms())[1] if self._driver.logs_roles else 0
        cut_off = f"A follower that was cut off for {_time(self.patience_ms)}"
        if (begun := max(logged, status.term if status else 0) - term) > 0:
            return Outcome(False, f"{cut_off} went from term {term} to {term + begun}.")
        if self._driver.logs_roles:
            return Outcome(True, f"{cut_off} began no new term.")
        # A status may have no term, or as in etcd only that of the last entry that was applied.
        if self._until(self._is_disturbed(leader, term), self.patience_ms / 2) is not None:
            return Outcome(False, f"{cut_off} deposed the leader when it came back.")
        return Outcome(True, f"{cut_off} began no new term, and deposed no one when it came back.")

    def lease(self) -> Outcome:
        leader, deaf, witness = self._at_rest()
        before = self._statuses()[leader]
        disk_check.take_counts(self._cluster)
        with self._cut(_links(deaf, leader)):
            is_disturbed = self._is_disturbed(leader, before.term, witness)
            deposed_ms = self._until(is_disturbed, self.patience_ms)
            after, syncs = self._statuses().get(leader), disk_check.take_counts(self._cluster)
        cut = "With only the link from the leader to one follower cut,"
        if deposed_ms is not None:
            return Outcome(False, f"{cut} the other heeded its call after {_time(deposed_ms)}.")
        ignored = f"{cut} the other stayed with the leader for {_time(self.patience_ms)}."
        if self._driver.reports_indexes:
            log_stood = after is not None and after.commit_index == before.commit_index
        else:
            log_stood = self.found["syncs"].value is True and not syncs[witness].syncs
        if log_stood or self.found["pre_vote"].value is False:
            return Outcome(True, ignored)
        return Outcome(None, f"{ignored} But its log may have grown, which would explain that too.")

    def sync_blocks(self) -> Outcome:
        if not self.found["syncs"].value:
            never = self.found["syncs"].value is False
            return Outcome(False if never else None, "There was no sync to hold.")
        leader, *followers = self._at_rest()
        self._cluster.start_workload("stall", None)
        self._began_ms = now_ms()
        self._cluster.hosts[leader].act("stall_disk", ms=2 * self.patience_ms)
        replaced_ms = self._until(self._one_leads(followers), self.patience_ms)
        self._cluster.hosts[leader].act("stall_disk", ms=0.0)
        self._cluster.stop_workload()
        if replaced_ms is None:
            held = _time(self.patience_ms)
            return Outcome(False, f"A leader whose sync was held for {held} was not replaced.")
        return Outcome(True, f"A leader whose sync was held was replaced in {_time(replaced_ms)}.")

    def hand_over(self) -> Outcome:
        leader, *followers = self._at_rest()
        self._began_ms = self._cluster.hosts[leader].act("stop").at_ms
        elected_ms = self._until(self._one_leads(followers), self.patience_ms)
        self._cluster.members[leader].reboot(discard_state=False)
        if elected_ms is None:
            return Outcome(
                None, f"After a clean stop, no other led within {_time(self.patience_ms)}."
            )
        return hand_over_in(elected_ms, self._timers)

    def _at_rest(self) -> list[str]:
        """The replicas, the leader first, once it has led them all for a whole timeout."""
        for _ in range(_MOST_ELECTIONS):
            try:
                leader = self._cluster.settle()
            except NotSettledError as error:  # an experiment may have made a replica crash
                crashed = [
                    m for n in error.silent if (m := self._cluster.members[n]).will_not_start()
                ]
                if not crashed:
                    raise
                crashed[0].reboot(discard_state=False)
                continue
            self._began_ms = now_ms()
            status = self._statuses().get(leader)
            quiet_ms = self._timers.election_min_ms
            if status and self._until(self._is_disturbed(leader, status.term), quiet_ms) is None:
                return sorted(self._cluster.point.replicas, key=lambda name: name != leader)
        raise RaftlabError("the leader keeps changing, with no fault to cause it.")

    @contextmanager
    def _cut(self, links: list[DirectedLink]) -> Iterator[None]:
        self._began_ms = self._cluster.network.cut(links).at_ms
        yield
        self._began_ms = self._cluster.network.cut([]).at_ms

    def _until(self, happened: Callable[[Statuses], bool], within_ms: float) -> float | None:
        """The time from the start of the experiment, if it happens within that."""
        while not happened(self._statuses()):
            if now_ms() - self._began_ms > within_ms:
                return None
            self._sleep(max(_POLL_MS, self._timers.election_min_ms / 50))
        return now_ms() - self._began_ms

    def _statuses(self) -> Statuses:
        return self._cluster.statuses(with_progress=False)

    def _sleep(self, ms: float) -> None:
        self._cluster.recorder.sleep_until(now_ms() + ms)

    @staticmethod
    def _one_leads(names: list[str]) -> Callable[[Statuses], bool]:
        return lambda found: any(found[name].role == "leader" for name in found.keys() & names)

    @staticmethod
    def _is_disturbed(leader: str, term: int, witness: str = "") -> Callable[[Statuses], bool]:
        def is_disturbed(found: Statuses) -> bool:
            stepped_down = leader in found and found[leader].role != "leader"
            return stepped_down or any(
                found[n].term > term for n in found.keys() & {leader, witness}
            )

        return is_disturbed
