"""No run fills the database of a cluster that others use."""

import contextlib
import http.server
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from raftlab_records import RaftlabError
from raftlab_records.formats.rows import Write
from tests.support import wait_until
from tests.testbed.etcd_lab import CLUSTER, etcd_cluster
from tests.testbed.experiments import has_writes, measure

pytestmark = pytest.mark.slow

QUOTA = 32 * 2**20
# Writes go on for as long as a scenario does, and no fault is due in this one.
ENDLESS = {"kind": "pause", "schedule": "poisson", "mttf": "1000000h", "duration": "3min"}
NO_COMMANDS = {"commands": {"pause": {"inject": ["true"], "repair": ["true"]}}}


@pytest.fixture
def theirs(tmp_path):
    with etcd_cluster(tmp_path, quota_backend_bytes=QUOTA) as etcd:
        yield etcd


def write_on(folder, theirs, **workload):
    return measure(
        folder,
        cluster=CLUSTER | {"ready_timeout": "20s"},
        workload={"writes": 0, "timeout": "10s", "give_up": "10s", **workload},
        faults=[ENDLESS],
        external=theirs.table | NO_COMMANDS,
    )


def raise_alarm(etcd, alarm):
    member = etcd.ask("maintenance/status")["header"]["member_id"]
    etcd.ask("maintenance/alarm", action="ACTIVATE", memberID=member, alarm=alarm)


def test_writes_that_cannot_fit_are_refused_before_the_first(tmp_path, theirs):
    before = theirs.revision()
    workload = {"writes": 1000, "value_bytes": 60_000, "give_up": "1s"}
    cluster = CLUSTER | {"ready_timeout": "5s"}
    with pytest.raises(RaftlabError, match=r"quota of 32\.0 MiB, and 1,000 writes .* past 80%"):
        measure(tmp_path, cluster=cluster, workload=workload, external=theirs.table)
    assert theirs.revision() == before
    theirs.assert_as_it_was()


@pytest.mark.parametrize(("clients", "value_bytes"), [(200, 60_000), (8, 9000)])
def test_a_scenario_stops_well_before_the_quota(tmp_path, theirs, clients, value_bytes):
    run = write_on(tmp_path, theirs, clients=clients, value_bytes=value_bytes, give_up="2min")
    (case,) = run.cases
    assert (case.status, case.verdict) == ("incomplete", "unknown")
    assert "quota of 32.0 MiB" in case.verdict_reason
    assert 0 < theirs.size_bytes() < 0.8 * QUOTA
    assert all(write.outcome == "ok" for write in run.rows(Write))
    theirs.assert_as_it_was()


def test_it_stops_when_another_client_uses_up_the_room(tmp_path, theirs):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(write_on, tmp_path, theirs, pacing="constant", rate=20)
        wait_until(lambda: running.done() or has_writes(tmp_path / "run"), "the first writes")
        for number in range(1000):
            theirs.put(f"large/{number}", "x" * 100_000)
            if theirs.size_bytes() > 0.8 * QUOTA:
                break
        assert "past 80%" in running.result().cases[0].verdict_reason
    assert theirs.count("raftlab/") == 0


def test_an_alarm_ends_the_case_and_refuses_the_next_run(tmp_path, theirs):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(write_on, tmp_path, theirs)
        wait_until(lambda: running.done() or has_writes(tmp_path / "run"), "the first writes")
        raise_alarm(theirs, "NOSPACE")
        assert "alarm NOSPACE" in running.result().cases[0].verdict_reason
    assert theirs.count("raftlab/") == 0
    with pytest.raises(RaftlabError, match=r"alarm NOSPACE.* compacts and defragments"):
        write_on(tmp_path / "next", theirs)


def test_a_corrupt_cluster_is_not_written_to(tmp_path, theirs):
    raise_alarm(theirs, "CORRUPT")
    wait_until(lambda: theirs.ask("maintenance/status").get("errors"), "the alarm")
    with pytest.raises(RaftlabError, match="alarm CORRUPT"):
        write_on(tmp_path, theirs)


@contextlib.contextmanager
def hiding_the_quota(url):
    """A proxy in front of a member that passes on the JSON gateway alone, as of etcd 3.4."""

    class Proxy(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            with requests.Session() as session:
                session.trust_env = False
                reply = session.post(url + self.path, body, timeout=20)
            text = json.dumps({k: v for k, v in reply.json().items() if k != "dbSizeQuota"})
            self.send_response(reply.status_code)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text.encode())

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_quota_that_cannot_be_read_must_be_stated(tmp_path, theirs):
    with contextlib.ExitStack() as stack:
        urls = [stack.enter_context(hiding_the_quota(url)) for url in theirs.urls.values()]

        def attempt(**stated):
            workload = {"writes": 5, "value_bytes": 60_000, "retry_pause": "500ms", "timeout": "5s"}
            table = {"endpoints": urls, **stated}
            return measure(tmp_path, cluster=CLUSTER, workload=workload, external=table)

        with pytest.raises(RaftlabError, match=r"Set external\.quota_bytes"):
            attempt()
        with pytest.raises(RaftlabError, match=r"quota of 0\.5 MiB"):
            attempt(quota_bytes=2**19)
        assert attempt(quota_bytes=QUOTA).manifest.verdict == "valid"
