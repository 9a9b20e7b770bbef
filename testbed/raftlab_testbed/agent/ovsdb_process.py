"""An ovsdb-server process as the agent's component.

Its roles are read from its log as they are printed. Clients talk to the server itself; the agent
only answers their questions for its status, as `drivers/ovsdb/databases.py` describes.
"""

import contextlib
import json
import os
import re
import select
import socket
import sys
import threading
import time
from dataclasses import asdict
from pathlib import Path

from raftlab_testbed.agent.component import RoleLog
from raftlab_testbed.agent.server_process import ServerProcess
from raftlab_testbed.drivers.base import Site, Status
from raftlab_testbed.drivers.ovsdb import databases
from raftlab_testbed.drivers.ovsdb.control import CONTROL_SOCKET
from raftlab_testbed.drivers.ovsdb.databases import MEMBER, STORE, STORE_FILE, on_state
from raftlab_testbed.drivers.ovsdb.driver import server_executable
from raftlab_testbed.drivers.ovsdb.json_rpc import JsonRpc
from raftlab_testbed.network.endpoints import start_dialling

_MEMBER_FILE = "member.db"
_DATABASE_SOCKET = "database.sock"
_DIAL_PAUSE_SECONDS = 0.002

_ROLE_LINES = (
    # A pre-vote starts no term. It ends the reign of a leader that has lost its majority.
    ("follower", re.compile(rb"\|raft\|INFO\|term (\d+): .*starting election \(pre-vote\)")),
    ("candidate", re.compile(rb"\|raft\|INFO\|term (\d+): .*starting election")),
    ("leader", re.compile(rb"\|raft\|INFO\|term (\d+): elected leader")),
    ("follower", re.compile(rb"\|raft\|INFO\|server \S+ is leader for term (\d+)")),
)
_STEPS_DOWN = b"|raft|INFO|Transferring leadership"
_LOST_A_RACE = b"does not match prerequisite"  # printed for most writes that compete with another


def role_in(line: bytes, term: int) -> tuple[str, int] | None:
    """The role and term that a line of the log announces. `term` is the last one announced."""
    for role, pattern in _ROLE_LINES:
        if found := pattern.search(line):
            return role, int(found[1])
    return ("follower", term) if _STEPS_DOWN in line else None


def parse_status(report: str) -> Status:
    """From the text of `ovs-appctl cluster/status`."""
    fields = dict(re.findall(r"^(\w[\w ]*): (.*)$", report, re.MULTILINE))
    last_index = int(fields["Log"].strip("[]").split(",")[1]) - 1
    return Status(
        role=fields["Role"],
        term=int(fields["Term"]),
        has_leader=fields["Leader"] != "unknown" and fields["Status"] != "joining cluster",
        commit_index=last_index - int(fields["Entries not yet committed"]),
        applied_index=last_index - int(fields["Entries not yet applied"]),
    )


class OvsdbComponent(ServerProcess):
    def __init__(self, site: Site) -> None:
        self._folder = Path(site.folder)
        if not (self._folder / STORE_FILE).exists():
            databases.create_store_file(self._folder / STORE_FILE, site)
        if not (self._folder / _MEMBER_FILE).exists():
            databases.create_member_file(self._folder / _MEMBER_FILE)
        command = [
            server_executable(),
            f"--remote=ptcp:{site.ports['client']}:{site.bind}",
            f"--remote=punix:{_DATABASE_SOCKET}",
            f"--unixctl={CONTROL_SOCKET}",
            "-vsyslog:off",
            "-vconsole:info",
            STORE_FILE,
            _MEMBER_FILE,
        ]
        self._roles = RoleLog(site)
        self._term = 0
        self._noting = threading.Lock()
        self._alarm, self._waker = socket.socketpair()  # says that there is a term to publish
        environment = os.environ | {"OVS_RUNDIR": site.folder}  # where it looks for every socket
        super().__init__(command, site.folder, environment, self._read_log, self._serve)

    def _read_log(self) -> None:
        assert self._process.stderr
        with self._process.stderr as log, self._waker:
            for line in log:
                if change := role_in(line, self._term):
                    self._note(*change)
                if _LOST_A_RACE not in line:
                    sys.stderr.buffer.write(line)
                    sys.stderr.buffer.flush()

    def _note(self, role: str, term: int, *, only_if_first: bool = False) -> None:
        with self._noting:
            if not (only_if_first and self._term):
                self._roles.note(role, term)
                self._term = term
                with contextlib.suppress(OSError):  # the server has ended
                    self._waker.send(b".")

    def _serve(self) -> None:
        try:
            with (
                contextlib.suppress(OSError),  # the server has ended
                self._alarm,
                self._dial(CONTROL_SOCKET) as control,
                self._dial(_DATABASE_SOCKET) as database,
            ):
                self._answer_questions(JsonRpc(control), JsonRpc(database))
        finally:
            self._process.kill()  # without its status it is of no use, so let it be restarted

    def _answer_questions(self, control: JsonRpc, database: JsonRpc) -> None:
        def status() -> Status:
            return parse_status(control.call("cluster/status", [STORE]))

        # Otherwise it prints only one election a minute, after the first five.
        control.call("vlog/disable-rate-limit", ["raft"])
        # Otherwise it hangs up when a member that joins gets its database.
        database.call("set_db_change_aware", [True])
        first = status()
        self._note(first.role, first.term, only_if_first=True)
        database.updates.append(database.call("monitor", databases.monitor_of("questions")))
        while self.running():
            if database.updates:
                questions = databases.monitored_value(database.updates.pop(), "questions")
                database.updates.clear()  # the last one holds every open question
                if questions != ["set", []]:
                    answer = on_state("update", row={"status": json.dumps(asdict(status()))})
                    done = on_state("mutate", mutations=[["questions", "delete", questions]])
                    database.call("transact", [MEMBER, answer, done])
            elif self._alarm in select.select([self._alarm, database.link], [], [])[0]:
                self._alarm.recv(4096)
                database.call("transact", [MEMBER, on_state("update", row={"term": self._term})])
            else:
                database.receive(None)

    def _dial(self, name: str) -> socket.socket:
        """The server opens its sockets only when it has read its log, however long that takes."""
        while self.running():
            link = start_dialling(f"unix:{self._folder / name}")
            with contextlib.suppress(OSError):
                link.getpeername()
                return link
            link.close()
            time.sleep(_DIAL_PAUSE_SECONDS)
        raise ConnectionRefusedError
