"""A paced workload holds its rate, or a flag says who held it up."""

import heapq
import re
import time

import pytest

from raftlab_records import Write
from raftlab_records.formats.tables import read_rows
from raftlab_testbed.cluster.load_check import Pace
from raftlab_testbed.experiment.settings import WorkloadSettings
from raftlab_testbed.runner.case import load_flags
from tests.support import wait_until
from tests.testbed.experiments import measure
from tests.testbed.host.client_rig import client_rig

LATE, NOT_OFFERED = "The load generator was late", "workload.rate was not offered"


def flags_of(clients, takes_ms, sent_at=lambda ms: ms, cpu_share=0.1, steady=True):
    """Of 1,000 writes, 10 ms apart. `sent_at` is when the generator sends one that could leave."""
    pace, free = Pace(), [(0.0, client) for client in range(clients)]
    for due_ms in range(0, 10_000, 10):
        free_ms, client = heapq.heappop(free)
        sent_ms = sent_at(max(due_ms, free_ms))
        ended_ms = sent_ms + takes_ms(due_ms)
        pace.add(client, due_ms, sent_ms, ended_ms)
        heapq.heappush(free, (ended_ms, client))
    workload = WorkloadSettings(pacing="constant", rate=100, clients=clients)
    return pace.flags(workload, cpu_share, "x", steady=steady)


def test_a_rate_that_is_held_is_not_flagged():
    assert not flags_of(4, lambda _: 39)
    assert not flags_of(4, lambda _: 2, lambda ms: ms + 0.9, cpu_share=0.9)
    assert not flags_of(8, lambda _: 40, lambda ms: ms + 3)  # little beside such a write


def test_a_backlog_that_drains_is_not_flagged():
    assert not flags_of(1, lambda due_ms: 1500 if due_ms == 2000 else 5)


def test_too_few_clients_are_told_a_number_that_is_enough():
    (flag,) = flags_of(2, lambda _: 90)
    assert flag.startswith(NOT_OFFERED)
    assert "about 15 clients, and workload.clients is 2" in flag
    assert not flags_of(15, lambda _: 90)


def test_a_cluster_that_slows_down_near_the_end_is_flagged_but_not_after_a_fault():
    def takes_ms(due_ms):
        return 5 if due_ms < 8000 else 20

    (flag,) = flags_of(1, takes_ms)
    assert flag.startswith(NOT_OFFERED)
    assert not flags_of(1, takes_ms, steady=False)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize(
    "sent_at", [lambda ms: ms + 2, lambda ms: max(ms, 7000) if ms > 1000 else ms]
)
def test_a_late_generator_is_blamed_also_for_the_backlog_that_it_leaves(sent_at, steady):
    (flag,) = flags_of(2, lambda _: 5, sent_at, steady=steady)
    assert flag.startswith(LATE)


def test_a_generator_that_is_out_of_cpu_does_not_ask_for_more_clients():
    (flag,) = flags_of(2, lambda _: 90, cpu_share=0.98)
    assert flag.startswith(LATE)
    assert "98% of a core" in flag


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["etcd", "ovsdb", "pysyncobj"])
def test_a_rate_beyond_the_ceiling_is_flagged_and_every_row_is_stored(tmp_path, protocol):
    with client_rig(tmp_path, protocol, pacing="constant", rate=100_000, clients=8) as (cluster, _):
        cluster.start_workload("steady", 3000)
        cluster.await_client("workload_finished")
        assert load_flags(cluster, "steady")
        assert cluster.client.call("workload_cpu_share") > 0
        writes = sorted(read_rows(tmp_path / "writes.csv", Write), key=lambda w: w.due_ms)
    assert sorted(w.number for w in writes if w.outcome == "ok") == list(range(3000))
    assert writes[-1].due_ms - writes[0].due_ms == pytest.approx(29.99, abs=0.001)


@pytest.mark.slow
def test_a_stalled_generator_is_flagged(tmp_path):
    workload = {"pacing": "constant", "rate": 20, "clients": 16, "timeout": "30s"}
    with client_rig(tmp_path, "etcd", **workload) as (cluster, client):
        began = time.monotonic()
        cluster.start_workload("a fault", None)
        wait_until(lambda: cluster.recorder.completed["a fault"], "a write")
        client.suspend()
        try:
            time.sleep(2 + time.monotonic() - began)  # the stall: most of the run, however slow
        finally:
            client.resume()
        cluster.stop_workload()
        (flag,) = load_flags(cluster, "a fault")
    assert flag.startswith(f"{LATE} during a fault: ")


@pytest.mark.slow
def test_a_case_with_too_few_clients_is_flagged(tmp_path):
    # A write takes at least 38 ms, so 200 a second keep more than 7 clients busy.
    workload = {"writes": 40, "pacing": "constant", "rate": 200, "clients": 2}
    (case,) = measure(tmp_path, network={"delay": "20ms"}, workload=workload).cases
    (flag,) = (flag for flag in case.flags if flag.startswith(NOT_OFFERED))
    assert " during the steady writes: " in flag
    assert int(re.search(r"about ([\d,]+) clients", flag)[1].replace(",", "")) > 7
