"""python -m raftlab_testbed.backends.vm.hypervisor FOLDER HOST,HOST,...

It is the first process of the run's namespaces, and holds the switch and the guests. When the
runner goes, it exits, and the kernel ends every other process and device in them.
"""

import os
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.clock import Moment, moment_of
from raftlab_testbed.drivers.base import CLIENT
from raftlab_testbed.network.addresses import control_ip_of, control_tap_of
from raftlab_testbed.network.bridge import configure_links
from raftlab_testbed.network.switch import Switch, serve_runner

READY = "raftlab: this guest takes logins"


class Guests:
    def __init__(self) -> None:
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def power_on(self, name: str, command: list[str], console: str) -> None:
        """Returns once the guest has booted. What it prints is appended to the file `console`."""
        booted: Future[None] = Future()
        self._running[name] = qemu = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        threading.Thread(target=_follow, args=(qemu, Path(console), booted), daemon=True).start()
        booted.result()

    def power_off(self, name: str) -> Moment:
        """The guest's memory goes with QEMU, and so does all that it had not written out."""
        moment = moment_of(self._running[name].kill)
        self._running[name].wait()
        return moment


def _follow(qemu: subprocess.Popen[bytes], console: Path, booted: Future[None]) -> None:
    assert qemu.stdout
    try:
        with qemu.stdout, console.open("ab", buffering=0) as log:
            for line in qemu.stdout:
                log.write(line)
                if READY.encode() in line and not booted.done():
                    booted.set_result(None)
    finally:
        if not booted.done():
            booted.set_exception(RaftlabError("QEMU has ended."))


def main(folder: str, hosts: str) -> None:
    switch = Switch(hosts.split(","), Path(folder))
    # The client needs no guest. It runs in this network namespace, at the speed of the host.
    switch.plug(CLIENT, os.open("/proc/self/ns/net", os.O_RDONLY))
    for name in set(hosts.split(",")) - {CLIENT}:
        switch.plug(name, None)
        tap = control_tap_of(name)
        address = f"address add {control_ip_of(name, of_guest=False)}/24 dev {tap}"
        configure_links([f"tuntap add {tap} mode tap", address, f"link set {tap} up"])
    serve_runner(switch, Guests())
    switch.line.run()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (RaftlabError, OSError) as error:
        sys.exit(f"The guests' network cannot start: {error}")
