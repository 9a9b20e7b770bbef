"""Would the tests notice a bug in the code that passes judgement? mutmut plants small ones.

    python -m benchmarks mutation                       every mutant of every area
    python -m benchmarks.project.bench_mutation AREA    one area, with the survivors' diffs
    python -m benchmarks.project.bench_mutation AREA --sample 100 --seed 1

One worker runs, unless `--workers` says more. `--only TEXT` keeps the mutants whose module or
function has TEXT in its name. A seed draws the same sample only from the same source, and a sample
that you wrote tests against flatters them: take the figure from a new seed.

The work is done on a copy of the working tree, with the area's own tests. Those marked slow are
left out, and so are those that start a process or use the network, which are listed. A mutant dies
if a test fails or spins. Any other survives, also one that no test reaches.

mutmut passes over decorated functions, so the copy has their decorators written as calls. It does
mutate the methods of decorated classes. It changes nothing outside functions (constants, tables,
the defaults of fields), in Protocol classes, or inside a call of `len` or `isinstance`. What has
no mutant at all is listed. mutmut is installed into raftlab's cache on first use.
"""

import argparse
import ast
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks import Figure
from benchmarks.project.tools import installed
from raftlab_records.files import cache_folder

ROOT = Path(__file__).parents[2]
MUTMUT_VERSION = "3.10.0"
TARGET = 0.85


@dataclass(frozen=True)
class Area:
    source: tuple[str, ...]  # files or whole folders
    tests: tuple[str, ...]


AREAS = {
    "verdicts": Area(
        (
            "testbed/raftlab_testbed/cluster/verdict.py",
            "testbed/raftlab_testbed/host/read_back.py",
            "records/raftlab_records/formats/aftermath.py",
            "records/raftlab_records/formats/findings.py",
            "cli/raftlab_fitting.runs.waits.py",
        ),
        (
            "tests/testbed/cluster/test_verdict.py",
            "tests/records/formats/test_aftermath.py",
            "tests/cli/test_waits.py",
        ),
    ),
    "requirements": Area(
        ("testbed/raftlab_testbed/experiment/requirements.py",),
        ("tests/testbed/experiment/test_requirements.py",),
    ),
    "comparison": Area(("fitting/raftlab_fitting/comparison",), ("tests/fitting/comparison",)),
    "calibration": Area(("fitting/raftlab_fitting/calibration",), ("tests/fitting/calibration",)),
    "policy": Area(("watchdog/raftlab_watchdog/policy",), ("tests/watchdog/policy",)),
}


def _with_decorators_as_calls(source: str) -> str:
    """`@property def f` becomes `def f`, followed by `f = property(f)`."""
    module, lines = ast.parse(source), source.splitlines()
    bodies = [module.body, *(node.body for node in module.body if isinstance(node, ast.ClassDef))]
    functions = []
    for body in bodies:
        defined = [node for node in body if isinstance(node, ast.FunctionDef)]
        names = [node.name for node in defined]
        # A setter or an overload shares its name with another function, and has to stay as it is.
        functions += [node for node in defined if names.count(node.name) == 1]
    for node in sorted(functions, key=lambda node: -node.lineno):
        decorators = [ast.unparse(decorator) for decorator in node.decorator_list]
        if decorators in ([], ["staticmethod"], ["classmethod"]):
            continue
        call = node.name
        for decorator in reversed(decorators):
            call = f"{decorator}({call})"
        lines.insert(node.end_lineno or 0, f"{' ' * node.col_offset}{node.name} = {call}")
        del lines[node.decorator_list[0].lineno - 1 : node.lineno - 1]
    return "\n".join(lines) + "\n"


def _copy_tree(area: Area, copy: Path) -> None:
    """Lay the project out as mutmut expects it, with every package under src/."""
    ignore = shutil.ignore_patterns("__pycache__")
    for marker in ROOT.glob("*/raftlab*/__init__.py"):
        shutil.copytree(marker.parent, copy / "src" / marker.parent.name, ignore=ignore)
    others = ["benchmarks", "deploy", "docs", "examples", "tests"]
    for name in others:
        shutil.copytree(ROOT / name, copy / name, ignore=ignore)
    files = []
    for name in area.source:
        path = copy.joinpath("src", *Path(name).parts[1:])
        files += sorted(path.rglob("*.py")) if path.is_dir() else [path]
    for file in files:
        file.write_text(_with_decorators_as_calls(file.read_text()))
    settings = {
        "source_paths": ["src"],
        "only_mutate": [str(file.relative_to(copy)) for file in files],
        "also_copy": others,
        "pytest_add_cli_args_test_selection": ["-m", "not slow", *area.tests],
        "pytest_add_cli_args": ["-p", "mutation_worker", "--hypothesis-seed=0", "--tb=line"],
        "use_git_change_detection": False,
        # Generous, since this clock also runs while the machine is busy with other work.
        "timeout_constant": 10.0,
    }
    table = tomli_w.dumps({"tool": {"mutmut": settings}})
    (copy / "pyproject.toml").write_text(f"{(ROOT / 'pyproject.toml').read_text()}\n{table}")
    shutil.copy(Path(__file__).with_name("mutation_worker.py"), copy)


def mutate(
    area: str, sample: int | None = None, seed: int = 0, workers: int = 1, only: str = ""
) -> dict[str, Any]:
    """The outcome, as `mutation_worker.main` writes it."""
    job = {"sample": sample, "seed": seed, "workers": workers, "only": only}
    job |= {"mutmut": str(installed("mutmut", MUTMUT_VERSION)), "cache": str(cache_folder())}
    with tempfile.TemporaryDirectory(prefix="raftlab-mutation-") as folder:
        copy = Path(folder)
        _copy_tree(AREAS[area], copy)
        (copy / "tmp").mkdir()
        # mutmut forks, which the threads of a numerical library do not survive.
        environment = {"TMPDIR": str(copy / "tmp"), "OPENBLAS_NUM_THREADS": "1"}
        ran = subprocess.run(
            [sys.executable, "-c", "import mutation_worker; mutation_worker.main()"],
            input=json.dumps(job),
            cwd=copy,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if ran.returncode:
            sys.exit(f"{ran.stdout[-6000:]}\nmutmut could not test the area '{area}'.")
        outcome: dict[str, Any] = json.loads((copy / "outcome.json").read_text())
    return outcome


def _figure(area: str, outcome: dict[str, Any]) -> Figure:
    tried, survivors = outcome["tried"], outcome["survivors"]
    died = tried - len(survivors)
    unreached = sum(survivor["why"] == "no tests" for survivor in survivors)
    measured = f"{died / tried:.1%}: {died} of {tried}"
    if tried < outcome["mutants"]:
        measured += f", taken from {outcome['mutants']}"
    measured += f"; no test reaches {unreached}"
    return Figure(f"Mutants that die, {area}", measured, f"{TARGET:.0%}", died / tried >= TARGET)


def figures() -> Iterator[Figure]:
    for area in AREAS:
        yield _figure(area, mutate(area, workers=os.cpu_count() or 1))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("area", choices=AREAS)
    parser.add_argument("--sample", type=int, metavar="N")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", default="", metavar="TEXT")
    options = parser.parse_args()
    if options.workers < 1 or (options.sample is not None and options.sample < 1):
        parser.error("--sample and --workers must be at least 1")
    outcome = mutate(**vars(options))
    for survivor in outcome["survivors"]:
        print(f"{survivor['name']}: {survivor['why']}\n{survivor['diff']}\n")
    for test in outcome["left_out"]:
        print(f"Left out, since it reaches outside its process: {test}")
    for function in outcome["not_mutated"]:
        print(f"No mutant of {function}")
    figure = _figure(options.area, outcome)
    print(f"{figure.name}: {figure.measured}. Target: {figure.target}.")
    return int(not figure.met)


if __name__ == "__main__":
    sys.exit(main())
