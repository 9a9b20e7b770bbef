"""What this host can run."""

import os
import platform
from collections.abc import Callable
from contextlib import closing, suppress
from typing import NamedTuple

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import usable_cores
from raftlab_testbed.backends.docker import engine
from raftlab_testbed.backends.relayed import LOOPBACK
from raftlab_testbed.backends.vm.requirements import check_machine
from raftlab_testbed.common.ports import PortReservations
from raftlab_testbed.disk.holder import check_kernel
from raftlab_testbed.drivers.registry import known_drivers, load_driver
from raftlab_testbed.experiment.backend_settings import offers_kvm


class Check(NamedTuple):
    name: str
    ok: bool
    detail: str  # what was found, or the cause and the remedy


def examine() -> list[Check]:
    checks: dict[str, Callable[[], str]] = {
        "backend local": _local,
        "backend docker": _docker,
        "backend vm": _vm,
        "backend ssh": _ssh,
    }
    for name, reference in known_drivers().items():
        checks |= _driver_checks(f"raft {name}", reference)
    checks["slow disks"] = check_kernel
    checks["idle CPU"] = _load
    return [_run_check(name, check) for name, check in checks.items()]


def _run_check(name: str, check: Callable[[], str]) -> Check:
    try:
        return Check(name, True, check())
    except RaftlabError as error:
        return Check(name, False, str(error))


def _local() -> str:
    ports = PortReservations()
    ports.reserve(LOOPBACK, ["any"])
    ports.release()
    return f"Python {platform.python_version()} on {platform.system()}"


def _docker() -> str:
    with closing(engine.connect(engine.engine_address())) as client, engine.explained("answer"):
        version = client.version()["Version"]
    return f"engine {version}, Compose {engine.find_compose()[1]}"


def _vm() -> str:
    speed = "KVM" if offers_kvm() else "slow software emulation, since you may not use /dev/kvm"
    return f"QEMU {check_machine()} with {speed}"


def _ssh() -> str:
    import paramiko

    with closing(paramiko.Agent()) as agent:
        keys = len(agent.get_keys())
    return f"{keys} keys in the SSH agent; each host is checked when a run starts"


def _driver_checks(name: str, reference: str) -> dict[str, Callable[[], str]]:
    with suppress(RaftlabError):  # the check of its version says why it cannot be loaded
        if checks := load_driver(reference).checks():
            return {f"{name} {what}": check for what, check in checks.items()}
    return {name: lambda: load_driver(reference).version()}


def _load() -> str:
    cores, load = usable_cores(), os.getloadavg()[0]
    state = f"{cores} cores, load {load:.1f}"
    if load > cores / 2:
        raise RaftlabError(f"{state}: stop other work before you measure, or cases may be flagged.")
    return state
