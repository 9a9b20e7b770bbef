"""What this machine needs to run guests, and whether it can accelerate them."""

import os
import platform
import shutil

from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.tools import run_tool

QEMU = "qemu-system-x86_64"
# The user namespace gives us the rights of root in the others, so a run needs no real ones.
OWN_NAMESPACES = ("unshare", "--map-root-user", "--net", "--pid", "--kill-child")

_PACKAGES = {
    QEMU: "qemu-system-x86",
    "qemu-img": "qemu-utils",
    "mmdebstrap": "mmdebstrap",
    "mke2fs": "e2fsprogs",
    "ovs-vswitchd": "openvswitch-switch",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "nsenter": "util-linux",
    "ssh": "openssh-client",
}


def tools_path() -> str:
    """Debian puts several of the tools only on root's PATH."""
    return os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])


def check_machine() -> str:
    """QEMU's version. Raises RaftlabError, with the remedy, if guests cannot run here."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise RaftlabError("guests run only on Linux on x86_64.")
    path = tools_path()
    if missing := [name for tool, name in _PACKAGES.items() if not shutil.which(tool, path=path)]:
        raise RaftlabError(f"guests need more tools. On Debian: apt install {' '.join(missing)}")
    probe = [*OWN_NAMESPACES, "ip", "tuntap", "add", "probe", "mode", "tap"]
    if (done := run_tool(probe, 30, env={"PATH": path})).returncode:
        raise RaftlabError(
            f"guests need user namespaces and /dev/net/tun ({done.stderr.strip()}). Have those "
            "allowed for your account, or run as root."
        )
    return run_tool([QEMU, "--version"], 30).stdout.split()[3]
