"""The switch container: python -m raftlab_testbed.network.switch HOST,HOST,... [SHAPE_JSON]

With a shape it runs on its own; without, it serves the runner on its standard streams.
"""

import contextlib
import json
import os
import socket
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.common.channel import Server
from raftlab_testbed.network.addresses import PLUG_SOCKET
from raftlab_testbed.network.base import DirectedLink, Shape
from raftlab_testbed.network.bridge import Bridge
from raftlab_testbed.network.delay_line import DelayLine


class Switch:
    def __init__(self, hosts: Sequence[str], folder: Path) -> None:
        self._hosts = hosts
        self.line = DelayLine(hosts)
        self._bridge = Bridge(hosts, folder)
        self._direct: set[DirectedLink] | None = None
        self._cut: set[DirectedLink] = set()

    def shape(self, shape: dict[str, Any]) -> None:
        wanted = Shape(**shape)
        self.line.shape(wanted)
        undelayed = [h for h in self._hosts if not wanted.delays_ms["client"].get(h)]
        direct = {link for h in undelayed for link in (("client", h), (h, "client"))}
        if direct != self._direct:
            self._direct = direct
            self._bridge.set_flows(direct, self._cut)

    def cut(self, links: list[list[str]]) -> float:
        """The delay line starts dropping at once, since changing the flows takes milliseconds."""
        before, self._cut = self._cut, {(source, target) for source, target in links}
        self.line.dropping = before | self._cut
        cut_ms = now_ms()
        self._bridge.set_flows(self._direct or (), self._cut)
        self.line.dropping = self._cut
        return cut_ms if self._cut - before else now_ms()

    def tap(self, link: list[str] | None) -> list[list[float]]:
        return self.line.listener.move(link)

    def version(self) -> str:
        return self._bridge.version()

    def plug(self, host: str, namespace: int | None) -> None:
        self._bridge.plug(host, namespace)
        self.line.attach(host)

    def take_plugs(self) -> None:
        """Each host hands over its network namespace whenever its container starts."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(PLUG_SOCKET)
        listener = socket.create_server(PLUG_SOCKET, family=socket.AF_UNIX)
        os.chmod(PLUG_SOCKET, 0o666)
        while True:
            threading.Thread(target=self._plug, args=(listener.accept()[0],), daemon=True).start()

    def _plug(self, connection: socket.socket) -> None:
        with connection, contextlib.suppress(OSError):
            name, descriptors, _, _ = socket.recv_fds(connection, 100, 1)
            host = name.decode(errors="replace")
            try:
                if host not in self._hosts or not descriptors:
                    raise RaftlabError(f"{host!r} is not a host of this project.")
                self.plug(host, descriptors[0])
                connection.sendall(b"ok")
            except RaftlabError as error:
                connection.sendall(str(error).encode())
            finally:
                for descriptor in descriptors:
                    os.close(descriptor)


def serve_runner(*services: object) -> None:
    """In the background. The process ends when the runner goes."""

    def serve() -> None:
        Server().serve(*services)
        os._exit(0)

    threading.Thread(target=serve, daemon=True).start()


def main(hosts: str, shape: str | None = None) -> None:
    try:
        switch = Switch(hosts.split(","), Path("/var/run/openvswitch"))
    except (RaftlabError, OSError) as error:
        sys.exit(
            f"The switch cannot start: {error}\n"
            "It needs /dev/net/tun and the capabilities NET_ADMIN, NET_RAW and SYS_ADMIN."
        )
    if shape:
        switch.shape(json.loads(shape))
    else:
        serve_runner(switch)
    threading.Thread(target=switch.take_plugs, daemon=True).start()
    switch.line.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
