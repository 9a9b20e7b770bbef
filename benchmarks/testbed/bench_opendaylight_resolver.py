"""Whether a pause of one OpenDaylight member, while another is dead, shuts down the cluster.

Each trial switches off the leader's host, waits until a survivor has noticed, and then freezes a
survivor, once or again and again. The dead host comes back after the resolver has decided.
The members' logs stay in runs/.
`python -m benchmarks.testbed.bench_opendaylight_resolver NAME...` runs only the settings named.
"""

import re
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from benchmarks import Figure
from raftlab_records.formats.rows import TABLES, Write
from raftlab_records.formats.tables import TableWriter, read_rows
from raftlab_records.machine import now_ms
from raftlab_records.progress import silent
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.registry import backend_named
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.faults.settling import Settler
from raftlab_testbed.host.replica import AGENT_LOG
from raftlab_testbed.host.status_poller import leader_among
from raftlab_testbed.runner.campaign import load_campaign
from raftlab_testbed.runner.run import RUNS_FOLDER, prepare


class Pauses(NamedTuple):
    """In seconds. `after` counts from the moment at which a survivor noticed the death."""

    after: float
    length: float
    times: int = 1
    whom: Literal["the follower", "the leader", "both in turn"] = "the follower"

    def __str__(self) -> str:
        return f"{self.times} x {self.length:g} s of {self.whom}"


class Outcome(NamedTuple):
    downed_by: str  # empty if both survivors lived
    running: int  # survivors whose datastore still answered after the resolver had decided
    elections: int = 0  # until the dead member had rejoined
    longest_wait_s: float = 0.0

    def __str__(self) -> str:
        if self.downed_by:
            return f"downed by {self.downed_by}; {self.running} running"
        waited = f"longest wait {self.longest_wait_s:.1f} s"
        return f"{self.running} running; elections: {self.elections}; {waited}"


# The resolver decides after 7 s without a change, and downs all if 12.25 s pass without a decision.
# So one pause does most harm if it is noticed within those 7 s, and ends after 5.25 s.
_ONE_SHORT, _ONE_LONG = Pauses(5.5, 1), Pauses(0.5, 6)
_SHORT = Pauses(0.5, 1, 6)
# The stock detector's acceptable-heartbeat-pause is 3 s. Advised settings must outlive these.
_ORDINARY = [_ONE_SHORT, _SHORT, Pauses(5.5, 3), Pauses(5.5, 3, whom="the leader")]
_IN_TURN = Pauses(0, 3, 4, "both in turn")
_NO_MAJORITY = Pauses(0, 20)
_BETWEEN_PAUSES_MS = 2000
_DECIDED_MS = 18_000  # after the death was noticed
_SHUTDOWN_MS = 5000

_QUICK_DETECTOR = {
    "heartbeat_interval": "125ms",
    "acceptable_heartbeat_pause": "400ms",
    "min_std_deviation": "20ms",
    "reaper_interval": "125ms",
}
# The election timeout and the heartbeat in milliseconds, the detector, and the trials.
_SETTINGS: dict[str, tuple[int, int, dict[str, str], list[Pauses]]] = {
    "tuned": (500, 100, _QUICK_DETECTOR, [_ONE_SHORT, _SHORT]),
    "quick": (3000, 500, {}, [*_ORDINARY, _ORDINARY[-1]]),
    "stock": (10_000, 500, {}, [*_ORDINARY, _IN_TURN, _ONE_LONG, _NO_MAJORITY]),
}


def figures(names: list[str] | None = None) -> Iterator[Figure]:
    for name in names or _SETTINGS:
        timeout_ms, heartbeat_ms, detector, trials = _SETTINGS[name]
        timers = {
            "election_timeout": f"{timeout_ms}ms..{timeout_ms + 100}ms",
            "heartbeat": f"{heartbeat_ms}ms",
        }
        for pauses, found in _outcomes(timers, detector, trials):
            if detector or pauses not in _ORDINARY:
                yield Figure(f"{name}: {pauses}", str(found))
            else:
                holds = (found.downed_by, found.running, found.elections) == ("", 2, 1)
                yield Figure(f"{name}: {pauses}", str(found), "2 running; 1 election", holds)


def _outcomes(
    timers: dict[str, str], detector: dict[str, str], trials: list[Pauses]
) -> Iterator[tuple[Pauses, Outcome]]:
    """A cluster that was downed gives way to a new one, since it does not always form again."""
    waiting = deque(trials)
    while waiting:
        RUNS_FOLDER.mkdir(exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="opendaylight-resolver-", dir=RUNS_FOLDER)).resolve()
        with _cluster(timers, detector, folder) as cluster:
            while waiting:
                pauses = waiting.popleft()
                yield pauses, (found := _trial(cluster, pauses, folder))
                if found.downed_by:
                    break


@contextmanager
def _cluster(
    timers: dict[str, str], detector: dict[str, str], folder: Path
) -> Iterator[LiveCluster]:
    """An experiment file has one fault at a time, so this drives the testbed's cluster itself."""
    experiment = {
        "cluster": {"raft": "opendaylight", **timers},
        "driver": {"failure_detector": detector},
        "workload": {"pacing": "constant", "rate": 5},
    }
    (point,) = load_campaign(experiment).points
    prepare(point, silent)
    with ExitStack() as stack:
        tables: dict[type, TableWriter[Any]] = {
            row: stack.enter_context(closing(TableWriter(folder / file, row)))
            for row, file in TABLES.items()
        }
        claim = Claim(folder)
        stack.callback(claim.release)
        deployment = stack.enter_context(backend_named("local").deploy(point, claim, folder))
        recorder = stack.enter_context(closing(CaseRecorder(point.name, tables, folder)))
        cluster = LiveCluster(point, deployment, recorder, folder)
        cluster.start()
        yield cluster


def _trial(cluster: LiveCluster, pauses: Pauses, logs: Path) -> Outcome:
    recorder, settler = cluster.recorder, Settler(cluster, "pauses")
    cluster.start_workload(scenario := f"pauses at {now_ms():.0f}", None)
    dead = settler.await_stable_leader(quiet_ms=5000)
    survivors = [name for name in cluster.point.replicas if name != dead]
    cluster.collect_logs()
    read = {name: len(_log_of(name, logs)) for name in survivors}
    died_ms = cluster.members[dead].fail("hardware").at_ms
    while all(s.sees_all_members for name, s in cluster.statuses().items() if name != dead):
        assert now_ms() < died_ms + 60_000, "no survivor noticed the death"
        recorder.sleep_until(now_ms() + 50)
    noticed_ms = now_ms()
    recorder.sleep_until(noticed_ms + 1000 * pauses.after)
    while not (leader := leader_among(cluster.statuses())) and pauses.whom == "the leader":
        assert now_ms() < died_ms + 60_000, "the survivors elected no leader"
        recorder.sleep_until(now_ms() + 50)
    # Before the election, either survivor is a follower.
    order = sorted(survivors, key=lambda name: (name == leader) != (pauses.whom == "the leader"))
    for number in range(pauses.times):
        victim = order[number % 2 if pauses.whom == "both in turn" else 0]
        frozen_ms = cluster.members[victim].fail("pause").at_ms
        recorder.sleep_until(frozen_ms + 1000 * pauses.length)
        cluster.members[victim].thaw()
        recorder.sleep_until(now_ms() + _BETWEEN_PAUSES_MS)
    recorder.sleep_until(noticed_ms + _DECIDED_MS)
    cluster.collect_logs()
    downed_by = _downed_by("".join(_log_of(name, logs)[at:] for name, at in read.items()))
    if downed_by:
        recorder.sleep_until(now_ms() + _SHUTDOWN_MS)
        return Outcome(downed_by, len(cluster.statuses()))
    running = len(cluster.statuses())
    cluster.members[dead].restart("hardware")
    settler.await_stable_leader(quiet_ms=0)
    cluster.stop_workload()
    writes = (w for w in read_rows(logs / TABLES[Write], Write) if w.scenario == scenario)
    longest_wait_s = max(write.latency_ms for write in writes) / 1000
    return Outcome(downed_by, running, len(recorder.leaders_after(died_ms)), longest_wait_s)


def _log_of(member: str, logs: Path) -> str:
    return (logs / f"{member}-{AGENT_LOG}").read_text()


def _downed_by(log: str) -> str:
    """The earliest decision by which a survivor's resolver downed its own member.

    A member that wakes from a long pause reports instability too, when all is long over.
    """
    pattern = r"^(\S+) .*SBR (?:detected (instability)|took decision (\w+) .* including myself)"
    decisions = re.findall(pattern, log, re.MULTILINE)
    return "".join(min(decisions, key=lambda each: each[0])[1:]) if decisions else ""


if __name__ == "__main__":
    for figure in figures(sys.argv[1:]):
        print(f"{figure.name}: {figure.measured}", flush=True)
