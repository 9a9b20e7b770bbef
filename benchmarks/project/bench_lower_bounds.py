"""The oldest libraries that pyproject.toml allows, installed into a fresh environment and used.

Run it with the oldest Python that the project supports: newer ones have no wheels of old libraries.
"""

import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

from packaging.requirements import Requirement

from benchmarks import Figure

ROOT = Path(__file__).resolve().parents[2]
_SECONDS = 1800
# No test needs these, and the stubs would ask for newer libraries.
_LINTERS = ("import-linter", "mypy", "pandas-stubs", "ruff", "types-")
_EXPERIMENT = """
[workload]
writes = 50

[[faults]]
kind = "process"
target = "leader"
repeat = 2
"""


def pinned(requirement: str) -> str:
    parsed = Requirement(requirement)
    lowest = [each.version for each in parsed.specifier if each.operator in (">=", "==", "~=")]
    if not lowest:
        raise ValueError(f"pyproject.toml states no lower bound for {parsed.name}.")
    return f"{parsed.name}=={lowest[0]}" + (f"; {parsed.marker}" if parsed.marker else "")


def install(environment: Path) -> Figure:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    pins = [pinned(each) for each in project["dependencies"] + extras["dask"]]
    tools = [each for each in extras["dev"] if not each.startswith(_LINTERS)]
    subprocess.run([sys.executable, ROOT / "deploy" / "make_venv.py", environment], check=True)
    pip = [str(environment / "bin" / "python"), "-m", "pip", "install", "--quiet"]
    return _step(f"Install {len(pins)} lower bounds", [*pip, "-e", ".", *pins, *tools], ROOT)


def use(environment: Path, folder: Path) -> Iterator[Figure]:
    raftlab, pytest = (str(environment / "bin" / name) for name in ("raftlab", "pytest"))
    yield _step("`init --schema`", [raftlab, "init", "--schema"], folder)
    (folder / "small.toml").write_text(_EXPERIMENT)
    run = [raftlab, "run", "small.toml", "--out", "run"]
    yield _step("A small experiment, with its fit and report", run, folder)
    tests = [pytest, "-q", "-p", "no:cacheprovider"]
    yield _step("The fast tests", [*tests, "-m", "not slow"], ROOT, summary=True)
    # These are slow, but cover the parsing of options. The test of the imports is left out,
    # since the oldest Typer always imports Rich.
    commands = [*tests, "tests/cli/test_model_commands.py", "-k", "not imports_nothing_slow"]
    yield _step("The tests of `raftlab model`", commands, ROOT, summary=True)


def _step(name: str, command: list[str], folder: Path, summary: bool = False) -> Figure:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=_SECONDS)
    if done.returncode:
        print(done.stdout, done.stderr, file=sys.stderr)
    measured = f"exit {done.returncode}"
    if summary:
        measured += ": " + done.stdout.strip().rpartition("\n")[2]
    return Figure(name, measured, "exit 0", done.returncode == 0)


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(prefix="raftlab-lower-bounds-") as folder:
        environment = Path(folder) / "venv"
        yield (installed := install(environment))
        if installed.met:
            yield from use(environment, Path(folder))
