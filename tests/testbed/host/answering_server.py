"""A server that only answers, as a leader of etcd or of our agent would. It prints its port."""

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


class _Connection:
    def __init__(self, link):
        self.link, self.parser = link, httptools.HttpRequestParser(self)

    def on_url(self, url):
        self._url = url

    def on_message_complete(self):
        self.link.sendall(_REPLIES[self._url])


def serve_until_stdin_ends():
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
                connections[link.fileno()] = _Connection(link)
                poll.register(link, select.EPOLLIN)
            elif data := connections[number].link.recv(2**16):
                connections[number].parser.feed_data(data)
            else:
                connections.pop(number).link.close()


if __name__ == "__main__":
    serve_until_stdin_ends()
