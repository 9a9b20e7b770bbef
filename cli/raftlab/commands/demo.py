"""raftlab demo."""

import typer

from raftlab.commands.run import Out, conclude, measure
from raftlab.terminal.console import JsonFlag, warn
from raftlab_records.errors import RaftlabError

app = typer.Typer()


@app.command()
def demo(out: Out = None, as_json: JsonFlag = False) -> None:
    """Calibrate, predict a cluster that has not run, run it, compare and plan, in two minutes."""
    from raftlab.experiments.demo import Demo

    story, report = Demo(quiet=as_json), None
    measured = measure(story.campaign, out, before_case=story.before_case)
    try:
        report = story.compare_and_plan(measured)
    except RaftlabError as error:
        warn(f"the measurements are saved, but could not be analysed: {error}")
    more: dict[str, object] = {"conclusion": story.conclusion}
    conclude(story.campaign, measured, report, as_json, report is None, more)
