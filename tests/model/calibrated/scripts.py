"""Plays one trial with pinned timeouts, and returns its trace as text.

r1 leads term 1 at the start, and sent its last heartbeat at time 0. Every replica's ticks fall on
whole heartbeat periods. A message is listed when its receiver handles it.
"""

import math
import textwrap
from dataclasses import dataclass, replace

from raftlab_model.calibrated import Failures, RaftProfile
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.simulation import new_trials, only, run
from raftlab_model.calibrated.simulator import kinds
from raftlab_model.calibrated.simulator.settings import KINDS, SETTLED
from raftlab_model.calibrated.world import new_world
from raftlab_records.systems.description import profile_of

FOR_GOOD = 1e9
LEADER_DIES = Failures(kind="hardware", down_for_ms=FOR_GOOD)

_ROLES = ("follower", "pre-candidate", "candidate", "leader", "down")
_MESSAGES = {
    kinds.APPEND: "append",
    kinds.COMMIT: "commit",
    kinds.APPEND_REPLY: "append reply",
    kinds.PRE_VOTE: "pre-vote request",
    kinds.PRE_VOTE_REPLY: "pre-vote",
    kinds.VOTE: "vote request",
    kinds.VOTE_REPLY: "vote",
    kinds.TIMEOUT_NOW: "timeout now",
    kinds.FORWARD: "forward",
}
_REPLIES = (kinds.APPEND_REPLY, kinds.PRE_VOTE_REPLY, kinds.VOTE_REPLY)


def fixed(**costs):
    return {name: Component((ms,)) for name, ms in costs.items()}


def cluster_with(raft="textbook", **settings):
    """Timeouts of 150 to 300 ms, a heartbeat of 30 ms and links of 5 ms, with no watchdog.

    `settings` are fields of `Cluster` or of its `RaftProfile`. Pre-vote is off unless they say.
    """
    rules = {name: settings.pop(name) for name in vars(RaftProfile()) if name in settings}
    usual = {"watchdog": False, "silent_hardware": False}
    profile = replace(profile_of(raft, {"pre_vote": False}), **rules)
    return Cluster(raft=raft, profile=profile, **usual | settings)


@dataclass
class Trace:
    lines: list  # of (time, text)
    writes: list  # of (when it was due, when it was answered)
    trial: dict

    def times(self, text):
        """When the lines that contain `text` came."""
        return [at for at, line in self.lines if text in line]

    def first(self, text, after=0):
        return next((at for at in self.times(text) if at >= after), math.inf)

    def expect(self, script, start=0, end=math.inf, without=()):
        """Compare the lines from `start` to `end` with `script`, in which # begins a comment."""
        found = [
            f"{at:g} {line}"
            for at, line in self.lines
            if start <= at <= end and not any(text in line for text in without)
        ]
        expected = [" ".join(line.split("#")[0].split()) for line in script.splitlines()]
        assert found == list(filter(None, expected)), "\n" + textwrap.indent("\n".join(found), " ")


def play(
    cluster, failures=LEADER_DIES, *, at=100, until=1000, costs=None, writers=0, seed=0, **pins
):
    """The fault comes `at`. `r2=[150, 200]` pins the timeouts that r2 draws; the last is repeated.

    With any pin, the other replicas always draw the longest timeout. Writes go back to back.
    """
    worlds = new_world(cluster, costs or {}, failures, seed)
    w = worlds[0]
    method, pinned, output = w["method"], w["replicas"]["pins"], w["output"]
    method["tracing"], method["pinned_fault_at"], method["horizon"] = True, at, until - at
    method["until"], method["quiet"] = SETTLED, math.inf
    w["workload"]["clients"] = w["workload"]["writers"] = writers
    for number in range(cluster.replicas if pins else 0):
        timeouts = pins.get(f"r{number + 1}", [cluster.election_ms[1]])
        pinned["count"][number] = len(timeouts)
        pinned["ms"][number, : len(timeouts)] = timeouts
    (trial,) = run(worlds, new_trials(1, 1, only(0, cluster), seed))
    rows = output["trace"][: output["traced"]]
    writes = rows[rows["kind"] == kinds.WRITE][["due_at", "at"]].tolist()
    lines = [(round(float(row["at"]), 6), _text(row)) for row in rows[rows["kind"] != kinds.SYNCED]]
    return Trace(lines, writes, dict(zip(trial.dtype.names, trial.tolist(), strict=True)))


def _text(row):
    kind, term, name = row["kind"], row["term"], f"r{row['replica'] + 1}"
    if kind == kinds.ROLE:
        return f"{name} is {_ROLES[row['role']]}, term {term}"
    if kind == kinds.FAULT:
        return f"{name} has a {KINDS[row['fault']]} fault"
    if kind == kinds.REPAIR:
        return f"{name} is repaired"
    if kind == kinds.WRITE:
        return f"{name} answers a write"
    refused = " refused" if kind in _REPLIES and not (row["granted"] or row["matched"]) else ""
    return f"r{row['sender'] + 1} -> {name} {_MESSAGES[kind]}{refused}, term {term}"
