"""Helpers that tests of every package share."""

import itertools
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).resolve().parents[1]


def require(present, remedy):
    """Skip when a real component is missing; under .ci/run, fail."""
    if present:
        return
    if os.environ.get("RAFTLAB_REQUIRE_COMPONENTS"):
        pytest.fail(f"missing component: {remedy}")
    pytest.skip(remedy)


def reference_data(name):
    """A published data set that the project does not ship; the test skips without RAFTLAB_DATA."""
    if not (folder := os.environ.get("RAFTLAB_DATA")):
        pytest.skip(f"set RAFTLAB_DATA to a folder that holds {name}")
    assert Path(folder, name).exists(), f"RAFTLAB_DATA is set, and {folder} lacks {name}"
    return Path(folder, name)


def every_process(attributes=None):
    """psutil caches processes by pid, and a cached one refuses signals once its pid is reused."""
    psutil.process_iter.cache_clear()  # noqa: TID251
    return psutil.process_iter(attributes)  # noqa: TID251


def wait_until(condition, what, seconds=60):
    """The first true value of condition()."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return value


_PORTS_PER_WORKER, _PORTS_GIVEN = 1000, itertools.count()
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_FIRST_PORT = 12_000 + _WORKER % 20 * _PORTS_PER_WORKER


def free_port():
    """Below the ports that the kernel hands out, which a connection may take before a slow bind."""
    while True:
        port = _FIRST_PORT + next(_PORTS_GIVEN) % _PORTS_PER_WORKER
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def raftlab_command(*arguments):
    return [sys.executable, "-m", "raftlab", *map(str, arguments)]


def raftlab(*arguments, expect=0, **options):
    """Run the real command, and check its exit code and that it showed no traceback."""
    done = subprocess.run(
        raftlab_command(*arguments), capture_output=True, text=True, timeout=280, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stdout + done.stderr
    return done
