"""The raftlab command: gathers the subcommands, and turns errors into messages and exit codes."""

import io
import os
import signal
import sys
from typing import Annotated

import typer

from raftlab.commands import (
    compare,
    demo,
    fit,
    housekeeping,
    model,
    observe,
    plan,
    predict,
    report,
    run,
    study,
    watchdog,
)
from raftlab.terminal.console import printable
from raftlab_records.errors import RaftlabError

INTERRUPTED = 130

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich alone would double the time that --help takes
    context_settings={"help_option_names": ["-h", "--help"]},
)
_MEASURING = (demo, run, housekeeping, fit, observe, compare, report)
for commands in (*_MEASURING, predict, plan, model, study, watchdog):
    app.add_typer(commands.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"raftlab {version('raftlab')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Will this RAFT cluster answer within my deadline, and how often is it down?

    Start with `raftlab demo`.
    """


def main() -> None:
    # Our matrices are small: BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # an ASCII locale must not end a finished run
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # keep ignoring it under nohup
            signal.signal(number, signal.default_int_handler)
    try:
        app(prog_name="raftlab")
    except RaftlabError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        sys.exit(RaftlabError.exit_code)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
