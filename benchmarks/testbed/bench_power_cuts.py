"""What each system keeps when all its members lose power, in emulated guests."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import Figure
from tests.guests import power_cuts
from tests.testbed.experiments import measure

_OVSDB = {"raft": "ovsdb", "election_timeout": "5s..6s", "heartbeat": "1666ms"}
_SERIES: dict[str, tuple[str, dict[str, Any]]] = {
    "ovsdb": ("valid", power_cuts(10, cluster=_OVSDB)),
    "etcd": ("valid", power_cuts(10)),
    "pysyncobj": ("invalid", power_cuts(1, cluster={"raft": "pysyncobj"})),
    "etcd with --unsafe-no-fsync": ("invalid", power_cuts(1, driver={"unsafe_no_fsync": True})),
}


def figures() -> Iterator[Figure]:
    for name, (expected, experiment) in _SERIES.items():
        with tempfile.TemporaryDirectory() as folder:
            (case,) = measure(Path(folder), **experiment).cases
        cuts = case.power_cuts.of_all if case.power_cuts else 0
        met = case.verdict == expected and cuts == experiment["faults"][0]["repeat"]
        yield Figure(name, f"{case.verdict}: {case.verdict_reason}", expected, met)
