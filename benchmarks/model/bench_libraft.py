"""The experiment of Sakic and Kellerer on their library, beside their model. 3 minutes."""

from collections.abc import Iterator
from contextlib import ExitStack

from benchmarks import Figure
from benchmarks.model.bench_identify import base_of
from benchmarks.model.measuring import measure, runs_folder
from raftlab_fitting import compare
from raftlab_records.formats.parameters import setting

_LEVELS = ("p50", "p90", "p99")
# At its own 180 ms, seven cold JVMs on two cores depose each other and crash, and never settle.
_TIMERS = {"election_timeout": "1800ms..3s", "heartbeat": "150ms"}


def figures() -> Iterator[Figure]:
    with runs_folder() as folder, ExitStack() as stack:
        if not (base := base_of("libraft", folder, stack)):
            yield Figure("libraft", "not run: set RAFTLAB_LIBRAFT_JARS")
            return
        experiment = base | {
            "cluster": base["cluster"] | _TIMERS | {"replicas": [3, 5, 7]},
            "network": {"delay": "5ms"},
            "workload": {"writes": 1000},
        }
        run = measure(folder, "libraft-paper", experiment)
        assert run.manifest.status == "complete", [case.verdict_reason for case in run.cases]
        # The paper's own parameters, with a client that is beside the cluster as ours is.
        published = compare(run, {"paper": {"client_delay": setting(0.0)}})
        for case in sorted(published.cases, key=lambda case: case.replicas):
            record = next(each for each in run.cases if each.name == case.case)
            times = case.model_dump()["quantiles_ms"]
            cells = (f"{times['measured'][p]:.1f} ({times['paper'][p]:.1f})" for p in _LEVELS)
            yield Figure(
                f"{case.replicas} replicas: {', '.join(_LEVELS)} in ms (the paper's model)",
                " ".join([", ".join(cells) + f". Verdict {record.verdict}.", *record.flags]),
            )
