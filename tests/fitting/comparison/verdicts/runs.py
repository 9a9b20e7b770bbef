"""The flags and parameters that these tests give a run."""

from contextlib import closing

from benchmarks.analysis.generated_run import SCENARIO
from raftlab_records.formats.parameters import assumed

PARAMETERS = {"calibrated.generated": {"write_cost": assumed(1.0)}}
STARVED = "The host was starved of CPU during {}: r1 stalled for up to 300 ms."
STOLEN = "The host was starved of CPU during {}: the hypervisor withheld 20% of it."
LINKS_OFF = "Round trips after the case were off: r1-r2 took 13.00 ms for 10 ms."
CRASHED = "The watchdog of {} found a failure that was not injected. Its trace is under logs/."
BOTH_PARTS = ("the steady writes", SCENARIO)


def rewrite(run, row_type, rows):
    rows = list(rows)
    run.table_path(row_type).unlink()
    with closing(run.writer(row_type)) as table:
        for row in rows:
            table.append(row)


def verdicts(comparison):
    return {entry.models["calibrated"].verdict for entry in comparison.cases}
