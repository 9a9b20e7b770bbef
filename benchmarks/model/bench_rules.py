"""`raftlab identify` on the systems whose source was read, with profiles hidden. 12 minutes."""

from collections.abc import Iterator
from typing import Any

from benchmarks import Figure
from benchmarks.model.measuring import identify, runs_folder
from raftlab_fitting.identification import identified
from raftlab_records.formats.rows import Write

_SYSTEMS: dict[str, dict[str, Any]] = {
    "etcd with pre-vote": {"cluster": {"raft": "etcd"}, "driver": {"pre_vote": True}},
    "etcd without": {"cluster": {"raft": "etcd"}, "driver": {"pre_vote": False}},
    "ovsdb": {"cluster": {"raft": "ovsdb", "election_timeout": "150ms..1150ms"}},
    "pysyncobj": {"cluster": {"raft": "pysyncobj"}},
}
_TRIALS = 60


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        for name, base in _SYSTEMS.items():
            run = identify(folder, name, base, _TRIALS)
            rules, _ = identified(run)
            others = [f"{r.name}: {r.value}. {r.evidence}" for r in rules if r.value != r.described]
            minutes = sum({w.case: w.due_ms for w in run.rows(Write)}.values()) / 60_000
            yield Figure(
                f"{name}, whose cases took {minutes:.1f} min",
                f"{len(rules) - len(others)} of {len(rules)} as described. {' '.join(others)}",
                "all",
                not others,
            )
