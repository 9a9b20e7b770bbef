"""Reading a system file, and speaking to a server as it says."""

import http.server
import json
import threading
import tomllib
from contextlib import closing, contextmanager
from urllib.parse import parse_qs, unquote

import pytest

from raftlab_records import InputError
from raftlab_records.systems.description import built_in_table, summary_of, system_summarised
from raftlab_records.systems.timers import Timers
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError, ReadDeclinedError, Site
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from raftlab_testbed.drivers.system_file.connection import Terms
from raftlab_testbed.drivers.system_file.reader import read_system_file
from raftlab_testbed.drivers.system_file.templates import Request
from raftlab_testbed.runner.campaign import load_campaign
from tests.servers import HASHICORP, kv_description, write_description
from tests.support import raftlab

NASTY = 'a b&c=d/e?f#g%20"h\\{key}+\r\nX: é'


def point_of(file, **cluster):
    return load_campaign({"cluster": {"raft": str(file), **cluster}}).points[0]


def test_the_example_has_at_most_20_lines():
    assert len((HASHICORP / "kv.toml").read_text().splitlines()) <= 20


def test_init_writes_the_example_with_comments_and_overwrites_nothing(tmp_path):
    raftlab("init", "--system", cwd=tmp_path)
    text = (tmp_path / "system.toml").read_text()
    assert tomllib.loads(text.replace("# linearizable =", "linearizable =")) == kv_description()
    assert "already exists" in raftlab("init", "--system", cwd=tmp_path, expect=2).stderr


def test_the_command_is_filled_in_word_by_word(tmp_path):
    folder = tmp_path / "my {name} $(folder)"
    folder.mkdir()
    command = ["./server", "--conf=./a b.yaml", "{number}:{address}", "{peers}", "{timeout_ms}; x"]
    driver = point_of(write_description(folder, command=command)).driver
    peers = {"r1": "h:1", "r2": "h:2"}
    site = Site("r2", str(tmp_path), "h", {"peer": 7, "client": 8}, peers, Timers(150, 300, 15))
    assert driver.launch(site).command == [
        f"{folder}/server",
        f"--conf={folder}/a b.yaml",
        "2:h:2",
        "r1=h:1,r2=h:2",
        "150; x",
    ]


def test_a_file_is_found_from_the_experiment_that_names_it(tmp_path):
    write_description(tmp_path)
    (tmp_path / "e.toml").write_text('[cluster]\nraft = ["./kv.toml", "etcd"]\n')
    points = load_campaign(tmp_path / "e.toml").points
    assert {(p.name, p.raft) for p in points} == {
        ("3 replicas raft=kv", "kv"),
        ("3 replicas raft=etcd", "etcd"),
    }


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"name": "etcd"}, "etcd is built in"),
        ({"name": "a.b"}, "one word"),
        ({"command": "./server --id {name}"}, "command: should be a valid list"),
        ({"command": ["./server", "{timeout}"]}, "Did you mean 'timeout_ms'"),
        ({"command": ["./server"]}, "it has no {timeout_ms}"),
        ({"peers": "{id}"}, "peers: {id} is no placeholder"),
        ({"write": {"request": "/keys/{key}"}}, "a method and a path"),
        ({"write": {"request": "PUT /k HTTP/1.1\r\nX: {key}"}}, "a method and a path"),
        ({"write": {"body": None}}, "needs {value}"),
        ({"write": {"body": '{"v": {value}}'}}, "not valid JSON"),
        ({"write": {"not_applied": [200]}}, "greater than or equal to 300"),
        ({"read": {"request": "GET /keys"}}, "needs {key}"),
        ({"status": {"leads": "state = 'Leader'"}}, "no JMESPath"),
        ({"status": {"leads": 'state == "Leader"'}}, "single quotes"),
        ({"status": {"leads": "leader == true"}}, "backticks"),
        ({"status": {"applied_index": "a"}}, "or neither"),
        ({"status": {"lead": "a"}}, "Did you mean 'leads'"),
        ({"profile": {"prevote": True}}, "Did you mean 'pre_vote'"),
        ({"timers": {"heartbeat": "1s"}}, "at least two heartbeats"),
        ({"retry_pauses": ["1s"]}, "there is none"),
        ({"like": "etcd"}, "under [profile]"),
        ({"driver": "os:system"}, "unknown key"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, changes, said):
    with pytest.raises(InputError, match=r"kv\.toml") as error:
        point_of(write_description(tmp_path, **changes))
    assert said in str(error.value)


@pytest.mark.parametrize(
    ("words", "timers", "in_force"),
    [
        ("{timeout_ms}", {"election_timeout": "400ms..800ms"}, (400, 800, 40)),
        ("{timeout_ms} {heartbeat_ms}", {"heartbeat": "50ms"}, (150, 300, 50)),
        (
            "{timeout_ms} {timeout_end_ms} {heartbeat_ms}",
            {"election_timeout": "200ms..250ms"},
            (200, 250, 15),
        ),
        ("{timeout_ms}", {"election_timeout": "200ms..250ms"}, "between T and 2 T"),
        ("{timeout_ms}", {"heartbeat": "50ms"}, "or leave it out"),
        ("{name}", {"election_timeout": "200ms..400ms"}, "has no setting for its election timeout"),
    ],
)
def test_only_timers_that_reach_the_server_can_be_set(tmp_path, words, timers, in_force):
    default = {"election_timeout": "150ms..300ms"}
    file = write_description(tmp_path, command=["./server", *words.split()], timers=default)
    if isinstance(in_force, str):
        with pytest.raises(InputError, match=in_force):
            point_of(file, **timers)
    else:
        assert point_of(file, **timers).timers == Timers(*in_force)


@pytest.mark.parametrize("name", ["libraft", "atomix"])
def test_a_built_in_description_is_a_valid_system_file(tmp_path, name):
    (tmp_path / "own.toml").write_text(f'name = "own"\nlike = "{name}"\nvalues.reconnect_ms = 7\n')
    table, base = read_system_file(tmp_path / "own.toml"), built_in_table(name)
    assert (table["command"], table["timers"]) == (base["command"], base["timers"])
    assert table["values"] == base.get("values", {}) | {"reconnect_ms": 7}


@pytest.mark.parametrize(
    ("cluster", "said"),
    [
        ({"raft": "libraft", "replicas": 4}, "only with one of 3, 5, 7"),
        ({"raft": "libraft", "election_timeout": "150ms..300ms"}, "2 heartbeats together"),
        ({"raft": "atomix", "backend": "local"}, "runs on docker"),
        ({"raft": "atomix", "election_timeout": "1s..2s"}, "has no setting"),
    ],
)
def test_what_a_java_library_cannot_run_is_refused(cluster, said):
    with pytest.raises(InputError, match=said):
        load_campaign({"cluster": cluster})


def test_a_summary_holds_no_command_and_can_name_no_function(tmp_path):
    table = read_system_file(write_description(tmp_path, values={"token": "secret"}))
    assert "secret" not in summary_of(table)
    assert "./server" not in summary_of(table)
    planted = json.dumps({"name": "kv", "settings_function": "os:system"})
    assert system_summarised(planted).settings_function is None
    with pytest.raises(InputError, match="damaged"):
        system_summarised('{"name": "kv", "timers": {"kind": 3}}')


@pytest.mark.parametrize(
    ("body", "decoded"),
    [
        ("{value}", lambda text: text),
        ('{"k": "{key}", "v": "{value}"}', lambda text: json.loads(text)["v"]),
        ("k={key}&v={value}", lambda text: parse_qs(text)["v"][0]),
    ],
)
def test_keys_and_values_stay_text(body, decoded):
    request = Request.of({"request": "PUT /keys/{key}?v={value}", "body": body})
    values = {"key": NASTY, "value": NASTY}
    assert decoded(request.body_with(values).decode()) == NASTY
    path, query = request.path_with(values).split("?")
    assert [unquote(part) for part in path.split("/")] == ["", "keys", NASTY]
    assert parse_qs(query) == {"v": [NASTY]}


@contextmanager
def answering(folder, code, reply, **changes):
    """Python's own server, which ends each reply by closing the connection."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(code)
            self.end_headers()
            self.wfile.write(reply.encode())

        do_GET = do_PUT = answer

        def log_message(self, *_):
            pass

    driver = load_driver(driver_reference(str(write_description(folder, **changes))))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            with closing(driver.connect(f"127.0.0.1:{server.server_port}")) as connection:
                yield connection
        finally:
            server.shutdown()


@pytest.mark.parametrize("term", ["7", '"7"'])
def test_a_term_is_a_number_or_its_digits(tmp_path, term):
    with answering(tmp_path, 200, f'{{"state": "Leader", "stats": {{"term": {term}}}}}') as server:
        assert {(s.role, s.term) for s in (server.status(5) for _ in range(20))} == {("leader", 7)}


@pytest.mark.parametrize(
    ("reply", "status", "said"),
    [
        ('{"state": "Leader"}', {}, 'status.term = "stats.term" finds nothing'),
        ('{"state": "Leader", "stats": {"term": 1.5}}', {}, "not a whole number"),
        ('{"state": "Leader"}', {"leads": "state"}, "not true or false"),
        ("<html>", {}, "not JSON"),
    ],
)
def test_a_status_that_cannot_be_read_is_quoted(tmp_path, reply, status, said):
    with (
        answering(tmp_path, 200, reply, status=status) as server,
        pytest.raises(NoAnswerError) as e,
    ):
        server.status(5)
    assert said in str(e.value)
    assert reply in str(e.value)


@pytest.mark.parametrize(
    ("code", "error"), [(503, NotAppliedError), (500, NoAnswerError), (307, NoAnswerError)]
)
def test_only_a_listed_code_means_not_applied(tmp_path, code, error):
    with answering(tmp_path, code, "no") as server:
        with pytest.raises(error, match=f"HTTP {code} no"):
            server.write(1, "v", 5)
        with pytest.raises(ReadDeclinedError):
            server.read(1, 5)


@pytest.mark.parametrize(
    ("code", "reply", "read", "value"),
    [
        (200, "v\n", {}, "v"),
        (404, "none", {}, None),
        (200, '{"data": {"value": "v"}}', {"value": "data.value"}, "v"),
        (200, "{}", {"value": "data.value"}, None),
    ],
)
def test_a_read_gives_the_value_or_none(tmp_path, code, reply, read, value):
    with answering(tmp_path, code, reply, read=read) as server:
        assert server.read(1, 5) == value


def test_without_terms_the_newest_leader_has_the_highest():
    terms = Terms()
    assert [terms.counted("a", True), terms.counted("b", False)] == [1, 1]
    assert [terms.counted("b", True), terms.counted("a", True)] == [2, 1]  # a is cut off
    assert [terms.counted("b", False), terms.counted("a", True)] == [2, 3]  # a has won again
