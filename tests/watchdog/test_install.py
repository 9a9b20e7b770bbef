"""The install that the manual gives for a controller host, and its systemd unit."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, require

pytestmark = pytest.mark.slow

EVERY_MODULE = """
import importlib.util, pkgutil, raftlab_watchdog
for module in pkgutil.walk_packages(raftlab_watchdog.__path__, "raftlab_watchdog."):
    __import__(module.name)
print(raftlab_watchdog.__file__)
assert not any(map(importlib.util.find_spec, ["numpy", "scipy", "pandas", "matplotlib", "typer"]))
"""


def test_the_documented_install_repairs_without_the_numerical_stack(tmp_path, toy, start_watchdog):
    script = re.search(
        r"## Install.*?```text\n(.*?)```", (ROOT / "docs" / "watchdog.md").read_text(), re.DOTALL
    )[1]
    script = script.replace("/opt/raftlab", shlex.quote(str(tmp_path / "venv")))
    subprocess.run(["sh", "-ec", script.replace("python3", sys.executable)], cwd=ROOT, check=True)
    python = tmp_path / "venv" / "bin" / "python"
    assert str(tmp_path) in subprocess.check_output([python, "-Ic", EVERY_MODULE], text=True)

    watchdog = start_watchdog(toy.settings(), python=python)
    watchdog.wait_for("ready")
    toy.ask("POST", "/stop")
    assert watchdog.wait_for("repaired").kind == "bundle"


def test_a_library_is_loaded_only_for_the_table_that_needs_it():
    script = (
        "import sys, raftlab_watchdog.__main__, raftlab_watchdog.probes.health; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"paramiko", "requests", "docker", "prometheus_client", "typer"} & set(loaded)


def test_systemd_accepts_the_unit(tmp_path):
    require(shutil.which("systemd-analyze"), "apt install systemd")
    unit = tmp_path / "raftlab-watchdog.service"
    text = (ROOT / "deploy" / unit.name).read_text()
    unit.write_text(text.replace("/opt/raftlab/bin/python", "/bin/true"))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr
