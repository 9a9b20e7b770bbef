"""A driver for a small store on pysyncobj, with the replica that it starts.

The two classes at the top are the driver. The rest stands for your own server. To run it, name
`example_driver:ExampleDriver` in an entry point, as docs/system-files.md shows.
"""

import http.client
import json
import sys
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from raftlab_testbed import (
    Connection,
    Driver,
    Launch,
    Moment,
    NoAnswerError,
    NotAppliedError,
    Site,
    Status,
)


class ExampleConnection(Connection):
    def __init__(self, address):
        self._address = address

    def write(self, number, value, seconds):
        return self.ask("/write", seconds, number)

    def status(self, seconds):
        return Status(*self.ask("/status", seconds))

    def history(self, seconds):
        return self.ask("/history", seconds)

    def ask(self, path, seconds, body=None):
        link = http.client.HTTPConnection(self._address, timeout=seconds)
        try:
            link.connect()
        except OSError as error:
            raise NotAppliedError(str(error)) from error
        try:
            link.request("POST", path, json.dumps(body))
            response = link.getresponse()
            code, reply = response.status, json.loads(response.read())
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise NoAnswerError(str(error)) from error
        finally:
            link.close()
        if code != 200:
            raise NoAnswerError(reply)
        return reply


class ExampleDriver(Driver):
    def timers(self, asked, options):
        return replace(asked, tick_ms=5.0)

    def version(self):
        return "1.0"

    def launch(self, site):
        url = f"http://{site.address('client')}"
        probes = {"http": {"url": f"{url}/health", "start_url": f"{url}/start"}}
        return Launch([sys.executable, __file__, str(site.save())], probes)

    def stop_bundle(self, site):
        return Moment(ExampleConnection(site.address("client")).ask("/stop", 20), 1.0)

    def start_bundle(self, site):
        ExampleConnection(site.address("client")).ask("/start", 20)

    def connect(self, address):
        return ExampleConnection(address)


def _new_store(site):
    from pysyncobj import SyncObj, SyncObjConf, replicated
    from pysyncobj.node import TCPNode

    class Peer(TCPNode):
        """Known by its name, since each replica dials it at another address."""

        def __init__(self, name):
            super().__init__(f"{name}:0")
            self._route = TCPNode(site.peers[name])

        ip = property(lambda self: self._route.ip)
        port = property(lambda self: self._route.port)

    class Store(SyncObj):
        @replicated
        def put(self, number):
            self.numbers.setdefault(number)

    settings = SyncObjConf(
        autoTick=False,
        bindAddress=site.address("peer"),
        maxBindRetries=20,
        journalFile=str(Path(site.folder, "journal")),
        raftMinTimeout=site.timers.election_min_ms / 1000,
        raftMaxTimeout=site.timers.election_max_ms / 1000,
        appendEntriesPeriod=site.timers.heartbeat_ms / 1000,
        appendEntriesUseBatch=False,
        connectionRetryTime=0.02,
        connectionTimeout=float("inf"),
        logCompactionMinEntries=sys.maxsize,
        logCompactionMinTime=float("inf"),
    )
    store = Store(Peer(site.name), [Peer(n) for n in site.peers if n != site.name], settings)
    store.numbers = {}
    return store


class _Replica:
    def __init__(self, site):
        self._site = site
        self.store = None
        self._start()

    def answer(self, path, body):
        store = self.store
        if path == "/start":
            return 200, None if store else self._start()
        if store is None:
            return 503, "stopped"
        if path == "/stop":
            self.store, stopped_ms = None, time.monotonic() * 1000
            self._ticker.join()
            return 200, stopped_ms
        if path == "/write":
            try:
                store.put(body, sync=True, timeout=5)
            except Exception as error:
                return 504, repr(error)
            return 200, store.raftCurrentTerm
        if path == "/status":
            progress = [store.raftCommitIndex, store.raftLastApplied]
            return 200, [*self._role(store), store._getLeader() is not None, *progress]
        return 200, list(store.numbers) if path == "/history" else None

    def _start(self):
        self.store = _new_store(self._site)
        self._ticker = threading.Thread(target=self._tick, args=(self.store,), daemon=True)
        self._ticker.start()

    def _role(self, store):
        role = ("follower", "candidate", "leader")[store._SyncObj__raftState]
        return role, store.raftCurrentTerm

    def _tick(self, store):
        logged = None
        while self.store is store:
            if self._role(store) != logged:
                logged = self._role(store)
                with self._site.roles_file.open("a") as roles:
                    print(f"{time.monotonic() * 1000:.3f}", *logged, file=roles)
            store.doTick(0.005)
        store.destroy()


def _serve(site):
    replica = _Replica(site)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            code, reply = replica.answer(self.path, json.loads(body or "null"))
            content = json.dumps(reply).encode()
            self.send_response(code)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def do_GET(self):
            self.do_POST()

        def log_message(self, *_):
            pass

    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer((site.bind, site.ports["client"]), Handler).serve_forever()


if __name__ == "__main__":
    _serve(Site.from_json(json.loads(Path(sys.argv[1]).read_text())))
