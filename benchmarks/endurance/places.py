"""A small experiment on each backend, and a search for all that its runs could leave behind."""

import contextlib
import os
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tests.docker_engine import private_engine
from tests.ssh_lab import lab
from tests.support import every_process, raftlab_command
from tests.testbed.experiments import write_experiment

BACKENDS = ("local", "ssh", "docker")
# Nothing here is timed, but with more at once on two cores the clusters elect without end.
AT_ONCE = 2
CASES, STEADY_WRITES = 2, 200
# Those that leave a host off, a process frozen or a link cut last long enough to be hit.
FAULTS = [
    {"kind": "hardware", "target": "leader", "down_for": "1s"},
    {"kind": "pause", "target": "leader", "down_for": "1s"},
    {"kind": "partition", "target": "random", "down_for": "500ms"},
    {"kind": "process", "target": "random"},
]


@dataclass(frozen=True)
class Place:
    file: Path
    scratch: Path  # the runs' temporary files, and their claims
    remote_leftovers: Callable[[], list[str]]

    @property
    def environment(self) -> dict[str, str]:
        folders = {"TMPDIR": self.scratch / "tmp", "XDG_CACHE_HOME": self.scratch / "cache"}
        for folder in folders.values():
            folder.mkdir(parents=True, exist_ok=True)
        return os.environ | {name: str(folder) for name, folder in folders.items()}

    def resuming(self, out: Path) -> list[str]:
        return list(raftlab_command("run", self.file, "--out", out, "--resume", "--measure-only"))

    def call(self, command: list[str]) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command, capture_output=True, text=True, env=self.environment, timeout=900
        )

    def left_after_clean(self) -> list[str]:
        cleaned = self.call(raftlab_command("clean"))
        left = [f"clean failed: {last_line(cleaned.stdout + cleaned.stderr)}"] * bool(
            cleaned.returncode
        )
        temporary = self.scratch / "tmp"
        # A daemon's own exit, or a login's, may still be under way.
        for process in psutil.wait_procs(list(_processes_in(temporary)), timeout=2)[1]:
            with contextlib.suppress(psutil.Error):
                left += [f"the process {process.cmdline()}"] * bool(process.cmdline())
        files = [*temporary.iterdir(), *self.scratch.glob("cache/raftlab/claims/*")]
        return left + [f"{path.name} is left" for path in files] + self.remote_leftovers()


def last_line(output: str) -> str:
    return "".join(output.strip().splitlines()[-1:])


def _processes_in(temporary: Path) -> Iterator[psutil.Process]:
    """Whatever a run starts inherits its TMPDIR."""
    for process in every_process():
        with contextlib.suppress(psutil.Error):
            if process.environ().get("TMPDIR") == str(temporary):
                yield process


@contextlib.contextmanager
def place(backend: str, folder: Path, scratch: Path) -> Iterator[Place]:
    with _hosts(backend) as (tables, remote_leftovers):
        file = write_experiment(
            folder,
            repetitions=CASES,
            cluster={"backend": backend, "raft": "etcd"},
            network={"delay": "1ms"},
            workload={"writes": STEADY_WRITES},
            faults=FAULTS,
            **tables,
        )
        yield Place(file, scratch, remote_leftovers)


@contextlib.contextmanager
def _hosts(backend: str) -> Iterator[tuple[dict[str, Any], Callable[[], list[str]]]]:
    if backend == "docker":
        with private_engine() as engine:
            client = engine.client

            def in_engine() -> list[str]:
                things = (*client.containers.list(all=True), *client.volumes.list())
                return [f"{thing.name} is left in Docker" for thing in things]

            yield {"docker": engine.table}, in_engine
    elif backend == "ssh":
        with lab(4) as hosts:

            def on_hosts() -> list[str]:
                running = psutil.wait_procs(hosts.processes(), timeout=2)[1]
                files = [path for name in hosts.names for path in hosts.home(name).iterdir()]
                off = [name for name in hosts.names if not (hosts.folder / name / "pid").exists()]
                return [f"{thing} is left on a host" for thing in (*running, *files)] + [
                    f"{name} is still off" for name in off
                ]

            yield {"ssh": hosts.table()}, on_hosts
    else:
        yield {}, list
