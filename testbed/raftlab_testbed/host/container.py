"""A host's container: python -m raftlab_testbed.host.container NAME [CONFIGURATION_JSON]

With a configuration it runs on its own and prints its logs; without, it serves the runner.
"""

import json
import os
import signal
import socket
import sys
import time
from typing import Any

from raftlab_testbed.drivers.base import Status
from raftlab_testbed.host.__main__ import main as serve_runner
from raftlab_testbed.host.client_service import ClientService
from raftlab_testbed.host.host_service import HostService
from raftlab_testbed.host.status_poller import leader_among
from raftlab_testbed.network.addresses import PLUG_SOCKET

_FOLDER = "/tmp/raftlab"
_PATIENCE_SECONDS = 90
_RETRY_SECONDS = 0.05


def _plug_in(name: str) -> None:
    namespace = os.open("/proc/self/ns/net", os.O_RDONLY)
    for _ in range(int(_PATIENCE_SECONDS / _RETRY_SECONDS)):
        with socket.socket(socket.AF_UNIX) as switch:
            if switch.connect_ex(PLUG_SOCKET) == 0:
                switch.settimeout(_PATIENCE_SECONDS)
                socket.send_fds(switch, [name.encode()], [namespace])
                if (answer := switch.recv(4096).decode()) != "ok":
                    sys.exit(f"The switch could not plug {name} in: {answer}")
                return
        time.sleep(_RETRY_SECONDS)
    sys.exit("The switch did not come up.")


def _run_replica(configuration: dict[str, Any]) -> None:
    def print_lines(_: str, appended: Any) -> None:
        file, _, text = appended
        print("".join(f"{file}: {line}\n" for line in text.splitlines()), end="", flush=True)

    host = HostService(print_lines, _FOLDER)
    host.configure_replica(offsets={}, **configuration)
    host.act("boot")
    signal.pause()


def _run_client(configuration: dict[str, Any]) -> None:
    client = ClientService(lambda *_: None)
    client.configure_client(**configuration)
    known = None
    while True:
        leader = leader_among({name: Status(**s) for name, s in client.statuses().items()})
        if leader != known:
            print(f"{leader or 'nobody'} leads", flush=True)
        known = leader
        time.sleep(1)


def main(name: str, configuration: str | None = None) -> None:
    _plug_in(name)
    if configuration is None:
        serve_runner(_FOLDER)
    else:
        (_run_client if name == "client" else _run_replica)(json.loads(configuration))


if __name__ == "__main__":
    main(*sys.argv[1:])
