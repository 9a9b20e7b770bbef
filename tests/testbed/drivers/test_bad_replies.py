"""What the HTTP and JSON-RPC clients make of a server that breaks the protocol."""

import pytest

from benchmarks.fuzzing.replies import Link
from raftlab_testbed.drivers import json_http
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError
from raftlab_testbed.drivers.ovsdb import json_rpc

DEEP = b"[" * 100_000


def response(body, status=b"200 OK"):
    return b"HTTP/1.1 %s\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body)


@pytest.mark.parametrize(
    ("sent", "message"),
    [
        (response(b"1", b"503 No") + response(b"2"), "several messages"),
        (b"HTTP/1.1 103 Early Hints\r\n\r\n", "103 is no final answer"),
        (response(DEEP), r"HTTP 200: \[\["),
        (response(b"1" * 300_000), "too long"),
    ],
    ids=["two at once", "interim", "deep", "long"],
)
def test_http(monkeypatch, sent, message):
    monkeypatch.setattr(json_http, "_MAX_REPLY_BYTES", 200_000)
    with Link([sent]) as link, pytest.raises(NoAnswerError, match=message):
        monkeypatch.setattr("socket.create_connection", lambda *_: link)
        json_http.JsonHttp("127.0.0.1:9").ask("/", None, 1)


@pytest.mark.parametrize(
    ("sent", "failure", "message"),
    [
        (response(b'{"error": "no leader"}', b"503 No"), NotAppliedError, "^no leader$"),
        (response(b'{"message": "late"}', b"504 No"), NoAnswerError, "^late$"),
        (response(b"[]", b"502 No"), NoAnswerError, "^HTTP 502$"),
        (response(b"a proxy's page", b"503 No"), NoAnswerError, "^HTTP 503: a proxy"),
        (response(b"{}", b"503 No")[:-1], NoAnswerError, "connection closed"),
    ],
)
def test_only_a_whole_reply_with_a_listed_code_means_not_applied(
    monkeypatch, sent, failure, message
):
    with Link([sent]) as link, pytest.raises(failure, match=message):
        monkeypatch.setattr("socket.create_connection", lambda *_: link)
        json_http.JsonHttp("127.0.0.1:9", not_applied=(503,)).ask("/", None, 1)


@pytest.mark.parametrize(
    ("sent", "message"),
    [
        (b'{"method":"echo"}', "echo lacks its parameters"),
        (b'{"method":"update","params":[1]}', "update lacks its parameters"),
        (b'{"id":[]}', "connection closed"),
        (b'{"id":%s}' % DEEP, "nested too deeply"),
        (b'{"id":%s}' % (b"9" * 5000), "too long a number"),
        (b'{"' + b"a" * 300_000, "does not end"),
    ],
    ids=["echo", "update", "id", "deep", "digits", "long"],
)
def test_json_rpc(monkeypatch, sent, message):
    monkeypatch.setattr(json_rpc, "_MAX_MESSAGE_BYTES", 200_000)
    with Link([sent]) as link, pytest.raises(ConnectionError, match=message):
        json_rpc.JsonRpc(link).call("transact", [])
