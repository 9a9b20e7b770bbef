"""etcd's linearizable reads in three zones, from a calibration on equal links. 4 minutes."""

from collections.abc import Iterator

from benchmarks import Figure
from benchmarks.model.bench_zones import drawn
from benchmarks.model.calibrations import calibrate
from benchmarks.model.measuring import SEED, measure, runs_folder
from benchmarks.model.scoring import scored, setting

_WORKLOAD = {"reads": 0.9, "pacing": "poisson", "rate": 100, "clients": 40, "writes": 200}


def figures() -> Iterator[Figure]:
    with runs_folder() as folder:
        calibration, (experiment, description) = calibrate(folder, "etcd"), drawn("etcd")
        # The two members in b are alike, but the client of a follower would pick one at random.
        for entry in ("leader", "r3", "r5"):
            faults = [{"kind": "process", "target": "leader", "repeat": 30}] * (entry == "leader")
            own = {"workload": _WORKLOAD | {"entry": entry, "warmup": 10}, "faults": faults}
            run = measure(folder, f"reads-{entry}-{SEED}", experiment | own)
            rows = [each for each in scored(run, calibration) if each.row.case.times_reads]
            yield setting(
                f"at {entry}", f"{description}; {rows[0].row.case.steady_leader} leads", run
            )
            yield from rows[0].quantiles({"p50": 0.05, "p99": 0.15})
            for failovers in rows[1:]:
                yield from failovers.quantiles({"p50": 0.10, "p90": 0.15})
