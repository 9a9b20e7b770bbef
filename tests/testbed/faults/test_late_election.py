"""A leader that is back in time for the client, though not always for its followers."""

from collections import defaultdict
from types import SimpleNamespace

import pytest

from raftlab_records import Repair
from raftlab_records.machine import now_ms
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.settings import FaultSettings
from raftlab_testbed.faults.recovery import Recovery, Trial
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import wait_until


@pytest.mark.parametrize("kind", ["disk", "pause", "partition"])
@pytest.mark.parametrize("candidate", [False, True])
def test_an_election_counts_if_it_had_begun(tmp_path, kind, candidate):
    tables = defaultdict(list)
    recorder = CaseRecorder("c", tables, tmp_path)
    recorder.note_role("r1", now_ms() - 10, "leader", 1)
    recorder.outage_end = lambda _: began_ms + 1
    flushes = []

    def flush():
        flushes.append(now_ms())
        if candidate and len(flushes) == 1:
            recorder.note_role("r2", now_ms(), "candidate", 2)

    def watch(_, replica, fault_id):
        recorder.sightings[fault_id, "rejoined"] = now_ms()

    point = load_campaign({}).points[0]
    cluster = SimpleNamespace(
        point=point,
        recorder=recorder,
        client=SimpleNamespace(call=watch),
        members=dict.fromkeys(point.replicas, SimpleNamespace(flush=flush)),
    )
    injector = SimpleNamespace(
        left_to_watchdog=lambda _: False, release=lambda *_: Moment(now_ms(), 0)
    )
    trial, began_ms = Trial("s", 1, FaultSettings(kind=kind, down_for="5ms")), now_ms()
    recovery = Recovery(cluster, injector, trial, kind, "r1", (began_ms, Moment(began_ms, 0)))
    if candidate:
        wait_until(lambda: len(flushes) > 3 or recovery.finished, "a second look at the roles")
        recorder.note_role("r2", now_ms(), "leader", 2)
        recorder.wake()
    wait_until(lambda: recovery.finished, "the row")
    (repair,) = tables[Repair]
    assert (repair.election_ms is not None, repair.censored) == (candidate, False)
