"""Times `raftlab model` as a whole command, in this version or in that of an earlier commit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

FIRST_RELEASE = "04bf71a"

_REPOSITORY = Path(__file__).parents[2]
_FOLDERS = ("cli", "fitting", "model", "records", "testbed", "watchdog")
_LIST_MODULES = """
import sys, raftlab.main, raftlab_model
for name, module in sys.modules.items():
    if name.startswith("raftlab"):
        print(module.__file__)
"""


class Timed(NamedTuple):
    result: dict[str, Any]
    seconds: float
    gigabytes: float


def run_model(*arguments: str, **environment: str) -> Timed:
    command = [sys.executable, "-m", "raftlab", "model", *arguments, "--json"]
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as after an install
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=subprocess.DEVNULL, env=cached | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Timed(json.load(output), seconds, peak / 1e9)


@contextmanager
def exported(commit: str) -> Iterator[dict[str, str]]:
    """Yield the environment in which `run_model` runs the code of `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=_REPOSITORY)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        environment = {
            "PYTHONPATH": os.pathsep.join(str(Path(folder, name)) for name in _FOLDERS),
            "XDG_CACHE_HOME": str(Path(folder, "cache")),
        }
        check_imports_from(Path(folder), environment)
        yield environment


def check_imports_from(folder: Path, environment: dict[str, str]) -> None:
    """Raise if the installed raftlab would run in place of the one in `folder`."""
    command = [sys.executable, "-c", _LIST_MODULES]
    for file in subprocess.check_output(
        command, env=os.environ | environment, text=True
    ).splitlines():
        if not Path(file).is_relative_to(folder):
            raise RuntimeError(f"The version in {folder} imports {file}.")
