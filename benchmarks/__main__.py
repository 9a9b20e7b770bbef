"""Run the named benchmarks, or all, and print a Markdown table. Exits 1 if a target is missed."""

import importlib
import sys
from pathlib import Path

from raftlab_records.errors import choices

_RESULT = {True: "met", False: "MISSED", None: ""}


def main(wanted: list[str]) -> int:
    files = sorted(Path(__file__).parent.glob("*/bench_*.py"))
    known = {file.stem.removeprefix("bench_"): f"{file.parent.name}.{file.stem}" for file in files}
    for name in set(wanted) - set(known):
        sys.exit(f"No benchmark '{name}'. {choices(name, known)}")
    missed = False
    for name in wanted or known:
        print(f"\n## {name}\n\n| Figure | Measured | Target | |\n|---|---|---|---|", flush=True)
        for figure in importlib.import_module(f"benchmarks.{known[name]}").figures():
            met = None if figure.met is None else bool(figure.met)
            cells = (figure.name, figure.measured, figure.target, _RESULT[met])
            print(f"| {' | '.join(cells)} |", flush=True)
            missed |= met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
