"""A server on hashicorp/raft, run from its system file alone."""

import shutil
import statistics
import sys

import pytest

from raftlab import run_experiment
from raftlab_fitting import fit_run
from raftlab_records import InputError, RaftlabError
from raftlab_records.formats.rows import Repair, Write
from tests.servers import kv_description, kv_file, write_description
from tests.support import raftlab
from tests.testbed.experiments import measure

pytestmark = pytest.mark.slow

TIMERS = {"election_timeout": "200ms..400ms"}


def test_every_fault_is_recovered_from_with_a_valid_verdict(tmp_path, on_backend):
    faults = [
        {"kind": "process", "target": "leader"},
        {"kind": "process", "target": "follower"},
        {"kind": "hardware", "target": "r2"},
        {"kind": "pause", "target": "leader"},
        {"kind": "partition", "target": "leader"},
        {"kind": "partition", "target": "leader", "partition": "one-way"},
        {"kind": "disk", "target": "follower"},
    ]
    experiment = on_backend(
        cluster={"raft": str(kv_file(tmp_path / "my server")), **TIMERS},
        network={"delay": "2ms"},
        workload={"writes": 30, "timeout": "300ms"},
        faults=[fault | {"down_for": "1500ms"} for fault in faults],
    )
    run = measure(tmp_path, **experiment)

    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert "read back, with their values, through r1, r2, r3" in case.verdict_reason
    assert any(note.startswith("Roles were polled every 8 ms") for note in case.notes)
    repairs = list(run.rows(Repair))
    assert [repair.censored for repair in repairs] == [False] * len(faults)
    failovers = [repair for repair in repairs if repair.role == "leader"]
    assert len(failovers) >= 3
    assert all(150 < repair.election_ms < repair.outage_ms + 100 for repair in failovers)


def test_each_link_has_its_own_delay_although_all_dial_one_address(tmp_path):
    # A write takes the leader's shorter round trip. With each link at the mean, all would be 80 ms.
    matrix = [["0ms", "5ms", "75ms"], ["5ms", "0ms", "75ms"], ["75ms", "75ms", "0ms"]]
    cluster = {"raft": str(kv_file(tmp_path)), "election_timeout": "500ms..1s"}
    run = measure(tmp_path, cluster=cluster, network={"matrix": matrix}, workload={"writes": 20})
    writes = list(run.rows(Write))
    round_trip_ms = 150 if writes[-1].replica == "r3" else 10
    assert round_trip_ms < min(write.latency_ms for write in writes) < round_trip_ms + 30


def test_a_server_with_no_term_is_measured_and_fitted_where_its_file_is_gone(tmp_path):
    file = kv_file(tmp_path / "kv", status={"term": None})
    faults = [{"kind": "process", "target": "leader", "repeat": 4}]
    faults += [{"kind": "partition", "target": "leader", "down_for": "1500ms"}]
    experiment = {"cluster": {"raft": str(file), **TIMERS}, "workload": {"writes": 30}}
    run = measure(tmp_path, **experiment, faults=faults)
    assert run.cases[0].verdict == "valid"
    assert statistics.median(repair.election_ms for repair in run.rows(Repair)) > 200

    write_description(file.parent, name="other")
    with pytest.raises(InputError, match="has changed"):
        run_experiment(experiment | {"faults": faults}, run.path, resume=True)
    shutil.rmtree(file.parent)
    assert "pre-vote" in " ".join(fit_run(run).warnings)
    raftlab("fit", run.path)
    raftlab("compare", run.path)
    assert "--timeout" in raftlab("plan", "--params", run.path, "--deadline", "9s", "--json").stdout


def _command(old, new):
    return [new if word == old else word for word in kv_description()["command"]]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"command": _command("./server", "./gone")}, ["gone was not found"]),
        ({"command": _command("--data", "--dir")}, ["will not start", "not defined: -dir"]),
        ({"command": _command("{client_address}", "127.0.0.1:0")}, ["Connection refused"]),
        ({"status": {"request": "GET /health"}}, ["GET /health gave HTTP 404", "The end of"]),
        ({"status": {"leads": "role == 'Leader'"}}, ["elected no leader", '{"state":"']),
        ({"status": {"term": "term"}}, ['status.term = "term" finds nothing']),
        ({"write": {"request": "PUT /kv/{key}"}}, ["takes no write", "HTTP 404"]),
        ({"read": {"request": "GET /kv/{key}"}}, ["does not read it back", "HTTP 404"]),
    ],
)
def test_a_mistake_is_named_with_what_the_server_said(tmp_path, changes, said):
    file = kv_file(tmp_path, start_within="6s" if "--dir" in str(changes) else "2s", **changes)
    with pytest.raises(RaftlabError) as error:
        measure(tmp_path, cluster={"raft": str(file)})
    assert [words for words in said if words not in str(error.value)] == [], error.value


FORGETFUL = """
import http.server, sys
values, leads = {}, sys.argv[2] == "r1"
class Handler(http.server.BaseHTTPRequestHandler):
    def reply(self, code, body=b""):
        self.send_response(code), self.end_headers(), self.wfile.write(body)
    def do_PUT(self):
        values[self.path] = self.rfile.read(int(self.headers["Content-Length"]))
        values.pop("/keys/raftlab7", None)
        self.reply(200)
    def do_GET(self):
        if self.path == "/status":
            self.reply(200, b'{"state": "Leader"}' if leads else b"{}")
        elif self.path in values:
            self.reply(200, values[self.path])
        else:
            self.reply(404 if leads else 503)
http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
"""


def test_a_lost_write_is_found_at_a_leader_whose_followers_serve_no_reads(tmp_path):
    (tmp_path / "forgetful.py").write_text(FORGETFUL)
    command = [sys.executable, "./forgetful.py", "{client_port}", "{name}", "{timeout_ms}"]
    file = write_description(tmp_path, command=command, status={"term": None})
    (case,) = measure(tmp_path, cluster={"raft": str(file)}, workload={"writes": 20}).cases
    assert case.verdict == "invalid"
    assert case.verdict_reason == "r1 lost acknowledged write 7 (1 in all)"
