"""A run written row by row, so that a test knows every cost in it. Links take 5 ms one way."""

from contextlib import closing

from benchmarks.analysis.generated_run import generate_run
from raftlab_fitting import fit_run
from raftlab_fitting.runs.case_data import load_cases
from raftlab_records.formats.manifest import Scenario
from raftlab_records.formats.rows import Fault, Link, Repair, Role, Write

CASE = "one"


class Recording:
    def __init__(self, path, replicas=3, raft="pysyncobj", **setup):
        self.run = generate_run(path, writes=0, trials=0, cases=((CASE, replicas),))
        self.record = self.run.manifest.cases[0]
        self.record.setup = self.record.setup.model_copy(update={"raft": raft, **setup})
        self.run.table_path(Link).unlink()
        self.rows = []

    def writes(self, latencies, at=1000, replica="r1", scenario="steady", **row):
        """One each millisecond from `at`, after `waited` ms in the client."""
        waited, ending = row.get("waited", 0), (row.get("outcome", "ok"), row.get("attempts", 1))
        for step, latency in enumerate(latencies):
            times = at + step, at + step + waited, float(latency)
            self.rows.append(
                Write(CASE, scenario, None, len(self.rows), 0, replica, *times, *ending)
            )
        return self

    def links(self, round_trips):
        self.rows += [Link(CASE, "before", "r1", "r2", 5.0, float(ms)) for ms in round_trips]
        return self

    def role(self, at, replica, role, term):
        self.rows.append(Role(CASE, at, replica, role, term))
        return self

    def failure(self, at, kind="process", role="leader", by="watchdog", together=1, **phases):
        name = f"{kind}:{role}:{together}"
        if name not in [scenario.name for scenario in self.record.scenarios]:
            rest = {"burst_window_ms": 30, "mttf_ms": None, "down_for_ms": 1000, "repeat": 1}
            self.record.scenarios.append(
                Scenario(
                    name=name, schedule="trials", kind=kind, target=role, failures=together, **rest
                )
            )
        fault = CASE, name, len(self.rows), kind, "r1" if role == "leader" else "r3", role
        times = [phases.get(p) for p in ("detect", "restart", "rejoin", "election", "outage")]
        censored = phases.get("censored", "")
        self.rows.append(Fault(*fault, at, at, 0.1))
        self.rows.append(Repair(*fault, at, by, *times, bool(censored), censored))
        return self

    def saved(self):
        for row_type in {type(row) for row in self.rows}:
            with closing(self.run.writer(row_type)) as table:
                for row in self.rows:
                    if type(row) is row_type:
                        table.append(row)
        self.rows = []
        self.run.save_manifest()
        return self.run

    def case(self):
        return load_cases(self.saved())[0]

    def fit(self, **options):
        return fit_run(self.saved(), **options)

    def components(self):
        return self.fit().parameters[f"calibrated.{self.record.setup.raft}"]
