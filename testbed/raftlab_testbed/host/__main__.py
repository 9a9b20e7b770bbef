"""python -m raftlab_testbed.host [FOLDER]: serve the runner on the standard streams."""

import os
import signal
import sys

from raftlab_testbed.common.channel import Server
from raftlab_testbed.common.ports import allow_many_sockets
from raftlab_testbed.host.client_service import ClientService
from raftlab_testbed.host.host_service import HostService


def main(folder: str | None = None) -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit())
    allow_many_sockets()
    server = Server()
    host = HostService(server.emit, folder)
    try:
        server.serve(host, ClientService(server.emit))
    finally:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        host.shut_down()
        os._exit(0)  # threads may be waiting on replicas that are gone


if __name__ == "__main__":
    main(*sys.argv[1:])
