"""Drivers from another package, found through their entry point."""

import ast
import json
import os
import re
import shutil
from pathlib import Path

import pytest

import raftlab as api
import raftlab_testbed
from raftlab_records import Repair
from tests.support import raftlab
from tests.testbed.experiments import write_experiment

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "example_driver.py"
DRIVERS = """
import sys
from types import SimpleNamespace

from example_driver import ExampleConnection, ExampleDriver
from raftlab_testbed import Launch, NoAnswerError


class Honest(ExampleDriver):
    pass


class Standalone:
    # Neither it nor its connection inherits from raftlab's classes.
    ports = ("peer", "client")
    packages = ()
    peer_signature = None
    timers, version, launch = ExampleDriver.timers, ExampleDriver.version, ExampleDriver.launch
    stop_bundle, start_bundle = ExampleDriver.stop_bundle, ExampleDriver.start_bundle

    def image_files(self):
        return {}

    def connect(self, address):
        inner = ExampleConnection(address)
        return SimpleNamespace(
            write=inner.write, status=inner.status, history=inner.history, close=inner.close
        )


class Lying(ExampleDriver):
    def connect(self, address):
        class Connection(ExampleConnection):
            def write(self, number, value, seconds):
                if number == 7:
                    return self.status(seconds).term
                return super().write(number, value, seconds)

        return Connection(address)


class Secretive(ExampleDriver):
    def connect(self, address):
        class Connection(ExampleConnection):
            def history(self, seconds):
                raise NoAnswerError("timed out")

        return Connection(address)


class Broken(ExampleDriver):
    def launch(self, site):
        command = [sys.executable, "-c", "raise SystemExit('the licence has expired')"]
        return Launch(command, super().launch(site).probes)
"""


@pytest.fixture
def run_with(tmp_path):
    (tmp_path / "their_drivers.py").write_text(DRIVERS)
    info = tmp_path / "their_drivers-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: their-drivers\nVersion: 1\n")
    shutil.copy(EXAMPLE, tmp_path)
    names = re.findall(r"^class (\w+)", DRIVERS, re.MULTILINE)
    entries = (f"{name.lower()} = their_drivers:{name}" for name in names)
    (info / "entry_points.txt").write_text("\n".join(["[raftlab.drivers]", *entries]))

    def run(raft, expect, **more):
        file = write_experiment(
            tmp_path,
            cluster={"raft": raft},
            network={"delay": "1ms"},
            workload={"writes": 20},
            **more,
        )
        flags = ("--out", tmp_path / "run", "--measure-only", "--json")
        return raftlab(
            "run", file, *flags, expect=expect, env=os.environ | {"PYTHONPATH": str(tmp_path)}
        )

    return run


def test_the_example_driver_imports_only_public_names():
    tree = ast.parse(EXAMPLE.read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    (ours,) = [node for node in imports if "raftlab" in ast.unparse(node)]
    assert ours.module == "raftlab_testbed"
    assert {alias.name for alias in ours.names} <= set(raftlab_testbed.__all__)


@pytest.mark.parametrize("raft", ["honest", "standalone"])
def test_a_driver_recovers_from_every_fault(run_with, tmp_path, raft):
    kinds = ("bundle", "process", "hardware", "pause", "partition")
    faults = [{"kind": kind, "target": "leader", "down_for": "700ms"} for kind in kinds]
    assert json.loads(run_with(raft, expect=0, faults=faults).stdout)["verdict"] == "valid"
    repairs = list(api.Run.open(tmp_path / "run").rows(Repair))
    assert tuple(repair.kind for repair in repairs) == kinds
    assert not [repair for repair in repairs if repair.censored]


def test_a_planted_lost_write_turns_the_verdict_invalid(run_with):
    result = json.loads(run_with("lying", expect=1).stdout)
    assert result["verdict"] == "invalid"
    assert "lost acknowledged write 7" in result["cases"][0]["verdict_reason"]


def test_replicas_that_cannot_be_read_back_leave_it_unknown(run_with):
    assert json.loads(run_with("secretive", expect=3).stdout)["verdict"] == "unknown"


@pytest.mark.parametrize("watchdog", [True, False])
def test_a_replica_that_will_not_start_is_reported_with_its_last_words(run_with, watchdog):
    message = run_with("broken", expect=1, watchdog={"enabled": watchdog}).stderr
    assert "will not start" in message
    assert "the licence has expired" in message
