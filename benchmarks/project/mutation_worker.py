"""Runs mutmut inside the copy that bench_mutation makes, and is a pytest plugin to its tests.

The plugin keeps a mutant from doing harm by accident. While a test runs it cannot start or signal
a process, use the network, or change files outside the copy and raftlab's cache. Its memory and
CPU time are limited.
"""

import ast
import importlib
import json
import os
import random
import resource
import signal
import sys
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import hypothesis
import pytest

MEMORY_BYTES = 4 << 30
_OUTSIDE = {
    *("os.exec", "os.fork", "os.kill", "os.killpg", "os.posix_spawn", "os.system"),
    *("socket.bind", "socket.connect", "socket.getaddrinfo", "socket.sendto", "subprocess.Popen"),
}
# The exit codes of a failed test, and of one that used up its CPU time.
_DIED = (1, -signal.SIGPROF)

_writable: list[Path] = []
_running: list[str] = []
_left_out: set[str] = set()
_reached_by_fixture: dict[str, set[str]] = {}


def _mutmut(module: str) -> Any:
    return importlib.import_module(f"mutmut.{module}")  # not on the path until `main` runs


def _changed_paths(event: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        return arguments[:1]
    if event == "os.rename":
        return arguments[:2]
    return arguments[:1] if event in ("os.remove", "os.truncate", "shutil.rmtree") else ()


def _guard(event: str, arguments: tuple[Any, ...]) -> None:
    if not _running:
        return
    paths = [
        Path(os.path.realpath(os.fsdecode(path)))
        for path in _changed_paths(event, arguments)
        if not isinstance(path, int)
    ]
    # A late import may write bytecode beside a library.
    paths = [path for path in paths if "__pycache__" not in path.parts]
    if event in _OUTSIDE or not all(any(map(path.is_relative_to, _writable)) for path in paths):
        _left_out.add(f"{_running[0]} ({event})")
        pytest.skip(f"{event} is not allowed in a mutation test")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    if "__mutmut_" in os.environ["MUTANT_UNDER_TEST"]:
        # CPU time, so that a busy machine kills no mutant.
        longest = max(_mutmut("state").state().duration_by_test.values())
        signal.setitimer(signal.ITIMER_PROF, 3 + 3 * longest)
    _running.append(item.nodeid)
    try:
        return (yield)
    finally:
        _running.clear()


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef: pytest.FixtureDef[Any]) -> Generator[None, object, object]:
    """mutmut credits what a shared fixture calls only to the first test that uses it."""
    reached = _mutmut("state").state()._stats
    before = set(reached)
    reached.clear()
    try:
        return (yield)
    finally:
        if fixturedef.scope != "function":
            _reached_by_fixture.setdefault(fixturedef.argname, set()).update(reached)
        reached.update(before)


def pytest_runtest_call(item: pytest.Function) -> None:
    for name in item.fixturenames:
        _mutmut("state").state()._stats.update(_reached_by_fixture.get(name, ()))


def _results() -> dict[str, tuple[str, int | None]]:
    """Each mutant's file, and the exit code of its tests."""
    mutants, _ = _mutmut("__main__").collect_source_file_mutation_data(mutant_names=())
    return {name: (str(file.path), code) for file, name, code in mutants}


def _not_mutated(results: dict[str, tuple[str, int | None]]) -> Iterator[str]:
    mutated = {
        (path, name.rpartition(".")[2].partition("__mutmut_")[0])
        for name, (path, _) in results.items()
    }
    for path in _mutmut("utils.file_utils").walk_mutatable_files():
        module = ast.parse(path.read_text())
        for owner in [module, *(node for node in module.body if isinstance(node, ast.ClassDef))]:
            prefix = f"xǁ{owner.name}ǁ" if isinstance(owner, ast.ClassDef) else "x_"
            for node in owner.body:
                function = isinstance(node, ast.FunctionDef) and node.name
                if function and (str(path), prefix + function) not in mutated:
                    yield f"{path.name}: {function}"


def main() -> None:
    """Read the job from standard input, and write outcome.json."""
    job = json.load(sys.stdin)
    _writable.extend(Path(path).resolve() for path in (".", job["cache"], os.devnull))
    sys.path.append(job["mutmut"])  # last, so that the project's own pytest is used
    sys.addaudithook(_guard)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # A missed deadline would count as a death, and shrinking a failure only takes time.
    hypothesis.settings.register_profile(
        "mutation",
        deadline=None,
        database=None,
        phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    hypothesis.settings.load_profile("mutation")

    mutmut = _mutmut("__main__")
    Path("mutants").mkdir()
    mutmut.copy_src_dir()
    mutmut.create_mutants(job["workers"])
    names = sorted(name for name in _results() if job["only"] in name)
    if not names:
        sys.exit(f"No mutant has '{job['only']}' in its name.")
    if job["sample"] and job["sample"] < len(names):
        names = sorted(random.Random(job["seed"]).sample(names, job["sample"]))
    mutmut._run(names, job["workers"])

    results, survivors = _results(), []
    for name in names:
        path, code = results[name]
        if code is None:
            sys.exit(f"mutmut stopped before it had tried {name}.")
        if code not in _DIED:
            diff = _mutmut("mutation.diff_apply").get_diff_for_mutant(name, path=path)
            changed = [line for line in diff.splitlines()[2:] if line.startswith(("-", "+"))]
            why = _mutmut("stats").status_by_exit_code[code]
            survivors.append({"name": name, "why": why, "diff": "\n".join(changed)})
    outcome = {
        "mutants": len(results),
        "tried": len(names),
        "survivors": survivors,
        "left_out": sorted(_left_out),
        "not_mutated": list(_not_mutated(results)),
    }
    Path("outcome.json").write_text(json.dumps(outcome))
