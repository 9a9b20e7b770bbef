"""Reads on real clusters: what they saw, how long they waited, and the verdict on them."""

import csv
import json

import pytest

from raftlab_fitting.runs.waits import waits_of
from raftlab_records import Read, Write
from raftlab_records.formats.reads import readers_of
from raftlab_records.formats.run import Run
from tests.servers import kv_file
from tests.support import raftlab
from tests.testbed.experiments import measure, write_experiment

pytestmark = pytest.mark.slow

LEADER_DIES = {"kind": "process", "target": "leader", "repeat": 2}
ETCD = {"raft": "etcd", "election_timeout": "400ms..800ms", "heartbeat": "40ms"}
CUT_OFF = {"kind": "partition", "target": "leader", "down_for": "3s"}


def test_local_reads_are_their_share_and_see_the_writes_to_their_key(tmp_path, raft):
    workload = {"writes": 40, "reads": 0.75, "read": "local", "keys": 4, "entry": "follower"}
    run = measure(tmp_path, cluster={"raft": raft}, workload=workload, faults=[LEADER_DIES])

    (case,) = run.cases
    assert case.verdict == "valid", case.verdict_reason
    assert "saw only values that had been written" in case.verdict_reason
    reads = [read for read in run.rows(Read) if read.scenario == "steady"]
    assert (len(reads), sum(w.scenario == "steady" for w in run.rows(Write))) == (120, 40)
    seen = {(read.key, read.saw % 4) for read in reads if read.saw is not None}
    assert seen == {(key, key) for key in range(4)}
    written, read = (next(csv.reader((run.path / f"{n}.csv").open())) for n in ("writes", "reads"))
    assert read == [*written, "key", "saw", "stale", "attempt_ms"]


@pytest.mark.usefixtures("etcd")
@pytest.mark.parametrize("read", ["local", "linearizable"])
def test_only_local_reads_go_on_during_an_election(tmp_path, read):
    workload = {"writes": 20, "reads": 0.5, "read": read, "entry": "follower"}
    fault = {"kind": "hardware", "target": "leader", "repeat": 3}
    run = measure(tmp_path, cluster=ETCD, workload=workload, faults=[fault])

    assert run.manifest.verdict == "valid", run.cases[0].verdict_reason
    writes, reads = waits_of(run)[run.cases[0].name]
    assert reads.scenario == "hardware:leader (reads)"
    assert writes.median.ms > 300
    assert (reads.median.ms > 300) == (read == "linearizable")


@pytest.mark.usefixtures("etcd")
def test_linearizable_reads_stay_so_at_a_leader_that_is_cut_off(tmp_path, on_backend):
    workload = {"writes": 20, "reads": 0.8, "keys": 2, "clients": 3}
    run = measure(tmp_path, **on_backend(cluster=ETCD, workload=workload, faults=[CUT_OFF]))

    assert run.manifest.verdict == "valid", run.cases[0].verdict_reason
    assert "answered reads are linearizable" in run.cases[0].verdict_reason
    assert not any(read.stale for read in run.rows(Read))


@pytest.mark.usefixtures("etcd")
def test_local_reads_there_are_stale_and_fail_if_judged_as_linearizable(tmp_path):
    file = write_experiment(
        tmp_path,
        cluster=ETCD,
        driver={"pre_vote": True},
        workload={"writes": 20, "reads": 0.8, "keys": 2, "read": "local"},
        faults=[CUT_OFF],
        requirements={"linearizable": True, "staleness": "200ms", "stale_writes": 2},
    )
    printed = raftlab("run", file, "--out", tmp_path / "run", "--json", expect=1)

    result, run = json.loads(printed.stdout), Run.open(tmp_path / "run")
    (case,) = run.cases
    assert case.verdict == "invalid"
    assert case.verdict_reason.startswith("the reads are not linearizable: in key")
    assert 2 <= len(case.contradiction.operations) <= 6
    unmet = [problem.split(": ")[1] for problem in result["unmet_requirements"]]
    assert unmet == ["staleness", "stale_writes", "linearizable"]
    lags = readers_of(run).staleness[case.name][-1].lags
    assert len(lags) == sum(read.stale for read in run.rows(Read) if read.scenario != "steady")
    assert 200 < lags[-1].ms < 3500
    page = (run.path / "report.html").read_text()
    assert "reads contradict the writes" in page
    assert "local reads were stale" in page
    assert list((run.path / "figures").glob("*contradiction.svg"))


@pytest.mark.parametrize("read", ["local", "linearizable"])
def test_a_system_file_has_both_kinds(tmp_path, read):
    cluster = {"raft": str(kv_file(tmp_path / "kv")), "election_timeout": "200ms..400ms"}
    workload = {"writes": 30, "reads": 0.5, "read": read, "keys": 1, "clients": 3}
    run = measure(tmp_path, cluster=cluster, workload=workload, faults=[LEADER_DIES])

    (case,) = run.cases
    assert case.verdict == "valid", case.verdict_reason
    assert "every key ended with its last write, as read at r1, r2, r3" in case.verdict_reason
    assert ("are linearizable" in case.verdict_reason) == (read == "linearizable")
    assert not case.setup.retries_apply_once
