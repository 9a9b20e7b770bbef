"""Speed, memory and accuracy figures, measured against their targets by `make bench`.

Each bench_NAME.py has a `figures()` that yields them, and `python -m benchmarks NAME` runs one. The
other modules set up what the benchmarks measure.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    measured: str
    target: str = ""
    met: bool | None = None  # None: reported, with no target
