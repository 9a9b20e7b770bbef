"""`predict` and `plan` do not load the libraries that only fitting and comparing need."""

import subprocess
import sys

import pytest

from raftlab_records.systems.description import SHIPPED
from tests.cli.planning.asking import etcd_file

SLOW_TO_LOAD = {"pandas", "scipy.stats", "scipy.optimize", "matplotlib"}
LISTS_MODULES = """
import atexit, sys
atexit.register(lambda: print(*sys.modules))
from raftlab.main import main
main()
"""
PLAN = ("plan", "--deadline", "3s", "--replicas", "3", "--election-timeout", "1s")


def loaded_by(*arguments):
    command = [sys.executable, "-c", LISTS_MODULES, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return SLOW_TO_LOAD.intersection(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("source", [(), ("--params", SHIPPED / "etcd.toml")])
@pytest.mark.parametrize("command", [("predict", "--model", "analytic"), PLAN])
def test_shipped_costs_and_fitted_files_need_none_of_them(tmp_path, command, source):
    file = etcd_file(tmp_path, faults=[{"kind": "process", "target": "leader"}])
    assert not loaded_by(*command, file, *source)


def test_a_fit_is_seen_to_load_some(tmp_path):
    (tmp_path / "ms.csv").write_text("latency_ms\n" + "".join(f"{n + 1}\n" for n in range(30)))
    assert loaded_by("fit", tmp_path / "ms.csv")
