"""raftlab identify."""

from dataclasses import asdict
from functools import partial
from typing import Annotated

import typer

from raftlab.commands.run import Out, conclude
from raftlab.terminal.console import JsonFlag, option, progress, warn

app = typer.Typer()


@app.command()
def identify(
    system: Annotated[
        str,
        typer.Argument(
            help="A system file, a built-in system, or an experiment whose cluster is to be used."
        ),
    ],
    out: Out = None,
    election_timeout: Annotated[
        str | None, option("DURATION", "The least election timeout. By default, the system's.")
    ] = None,
    trials: Annotated[
        int, typer.Option(min=1, max=10_000, help="How often the leader is made to crash.")
    ] = 90,
    as_json: JsonFlag = False,
) -> None:
    """Find a system's rules and costs by experiment."""
    from raftlab.terminal.rules import print_rules
    from raftlab_fitting.identification import identified
    from raftlab_fitting.inputs.matrix import read_matrix
    from raftlab_records.durations import parse_duration
    from raftlab_records.errors import prefixed
    from raftlab_testbed.runner.identify import identification, record_rules
    from raftlab_testbed.runner.run import run_campaign

    with prefixed("--election-timeout: "):
        timeout_ms = None if election_timeout is None else parse_duration(election_timeout)
    campaign = identification(system, trials, timeout_ms, read_matrix)
    with progress() as show:
        run = run_campaign(campaign, out, False, show, partial(record_rules, progress=show))
        show("Fitting", 0.0)
        rules, warnings = identified(run)
    if not as_json:
        print_rules(run, rules)
        for warning in warnings:
            warn(warning)
    found = {"rules": list(map(asdict, rules)), "warnings": warnings}
    conclude(campaign, run, None, as_json, analysis_failed=False, more_json=found)
