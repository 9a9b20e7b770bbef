"""A server that only answers, as a leader of the system named in its argument would.

It prints its port.
"""

import json
import select
import socket
import sys

import httptools

_HEADER = {
    "cluster_id": "14841639068965178418",
    "member_id": "10276657743932975437",
    "revision": "2",
    "raft_term": "2",
}
_PUT = {"response_put": {"header": {"revision": "2"}}}
_STATUS = {"role": "leader", "term": 2, "has_leader": True, "commit_index": 1, "applied_index": 1}
_BODIES = {
    b"/v3/kv/txn": {"header": _HEADER, "succeeded": True, "responses": [_PUT]},
    b"/v3/maintenance/status": {"header": _HEADER, "leader": _HEADER["member_id"], "raftTerm": "2"},
    b"/write": {"term": 2},
    b"/status": _STATUS,
}
# As many headers as etcd sends, since the client has to parse them.
_HEAD = (
    "HTTP/1.1 200 OK\r\n"
    "Access-Control-Allow-Headers: accept, content-type, authorization\r\n"
    "Access-Control-Allow-Methods: POST, GET, OPTIONS, PUT, DELETE\r\n"
    "Access-Control-Allow-Origin: *\r\n"
    "Content-Type: application/json\r\n"
    "Grpc-Metadata-Content-Type: application/grpc\r\n"
    "Date: Thu, 01 Jan 1970 00:00:00 GMT\r\n"
)
_REPLIES = {
    path: f"{_HEAD}Content-Length: {len(json.dumps(body))}\r\n\r\n{json.dumps(body)}".encode()
    for path, body in _BODIES.items()
}
_UUID = "6f1d3c52-0b7e-4c19-9a55-3e8d2f7b1a04"
_OVSDB_RESULTS = {  # by the last operation of a transaction
    "insert": [{"uuid": ["uuid", _UUID]}],
    "mutate": [{"count": 1}],
    "select": [{}, {"rows": [{"status": json.dumps(_STATUS)}]}],
}
_MONITORED_TERM = {"State": {_UUID: {"new": {"term": 2}}}}
_DECODER = json.JSONDecoder()


class _HttpConnection:
    def __init__(self, link):
        self.link, self.feed = link, httptools.HttpRequestParser(self).feed_data

    def on_url(self, url):
        self._url = url

    def on_message_complete(self):
        self.link.sendall(_REPLIES[self._url])


class _OvsdbConnection:
    def __init__(self, link):
        self.link, self._unparsed = link, ""

    def feed(self, data):
        self._unparsed += data.decode()
        while self._unparsed:
            try:
                request, end = _DECODER.raw_decode(self._unparsed)
            except json.JSONDecodeError:
                return  # the rest is on its way
            self._unparsed = self._unparsed[end:]
            if request["method"] == "monitor":
                result = _MONITORED_TERM
            else:
                result = _OVSDB_RESULTS[request["params"][-1]["op"]]
            reply = {"id": request["id"], "result": result, "error": None}
            self.link.sendall(json.dumps(reply).encode())


def _answer(connection):
    """False once the client has hung up, which it also does when an answer comes too late."""
    try:
        if data := connection.link.recv(2**16):
            connection.feed(data)
    except ConnectionError:
        return False
    return bool(data)


def serve_until_stdin_ends(connection_type):
    listener = socket.create_server(("127.0.0.1", 0), backlog=512)
    print(listener.getsockname()[1], flush=True)
    poll, connections = select.epoll(), {}
    for source in (listener, sys.stdin):
        poll.register(source, select.EPOLLIN)
    while True:
        for number, _ in poll.poll():
            if number == sys.stdin.fileno():
                return
            if number == listener.fileno():
                link = listener.accept()[0]
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connections[link.fileno()] = connection_type(link)
                poll.register(link, select.EPOLLIN)
            elif not _answer(connections[number]):
                connections.pop(number).link.close()


if __name__ == "__main__":
    serve_until_stdin_ends(_OvsdbConnection if sys.argv[1] == "ovsdb" else _HttpConnection)
