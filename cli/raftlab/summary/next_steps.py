"""What to do after a run. Whatever stands in the way of a decision comes first."""

from collections.abc import Iterator

from raftlab.wording import listed
from raftlab_fitting.comparison.trust import Trust
from raftlab_fitting.results import Comparison
from raftlab_records.formats.rows import STEADY
from raftlab_records.formats.run import Run


def next_steps(run: Run, comparison: Comparison | None, path: str = "RUN") -> Iterator[str]:
    """`path` stands for the run's folder in commands."""
    cases = [case for case in run.manifest.cases if case.status != "superseded"]
    if any(case.verdict == "invalid" for case in cases):
        if any(case.verdict == "invalid" and case.power_cuts for case in cases):
            yield "Check that the system syncs each write before it acknowledges it."
        yield f"Find out why the replicas differ, from {path}/logs, before you use any timing."
        return
    if any(case.status != "complete" for case in cases):
        yield f"Finish the run with `raftlab run FILE --out {path} --resume`."
        return
    if any(case.setup.emulated for case in cases):
        yield "Go by the verdict alone: timings under software emulation are no real machine's."
        return
    entries = comparison.cases if comparison else []
    trust = Trust.foremost(entries)
    own_remedy = "Go by the measurements, and guard them with [requirements]."
    # Running it again would not remove a miss that no flag explains, so that comes first.
    if comparison and comparison.refuted:
        yield f"Do not plan from these parameters. {own_remedy}"
    elif refuted := trust.with_verdict("disagrees"):
        remedy = f"Calibrate on this run with `raftlab fit {path}`, and compare again."
        scenarios = listed(entry.scenario for entry in refuted)
        yield (
            f"Do not plan for {scenarios} from these parameters. "
            f"{remedy if trust.held_out else own_remedy}"
        )
    elif Trust(entries).with_verdict("cannot tell") and any(case.flags for case in cases):
        yield "Remove what disturbed the timings, such as other work on this host, and run again."
    elif not any(case.scenarios for case in cases):
        yield 'To measure a failover, add [[faults]] with kind = "process" and target = "leader".'
    elif entries:
        if few := [e.scenario for e in trust.undecided if not e.scenario.startswith(STEADY)]:
            yield f"For a verdict on {listed(few)}, run more trials."
        if not trust.held_out:
            yield (
                "Test a prediction: run another size or delay, and then "
                f"`raftlab compare NEW_RUN --params {path}`."
            )
        parameters = "PARAMETERS" if all(entry.held_out for entry in entries) else path
        yield f"Choose a size and timers with `raftlab plan --params {parameters} --deadline TIME`."
