"""The raftlab command: gathers the subcommands, and turns errors into messages and exit codes."""

import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from raftlab.terminal.console import printable
from raftlab_records.errors import RaftlabError

INTERRUPTED = 130

# The modules of raftlab.commands, in the order of the help.
_MEASURING = ("demo", "run", "identify", "housekeeping", "fit", "observe", "compare", "diff")
_MODULES = (*_MEASURING, "report", "predict", "plan", "model", "study", "watchdog")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"raftlab {version('raftlab')}")
        raise typer.Exit


def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Will this RAFT cluster answer within my deadline, and how often is it down?

    Start with `raftlab demo`.
    """


class _WholeSummaries(TyperGroup):
    """Lists each command with the first paragraph of its help, which Click would cut to a line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        commands = list(self.commands.values())
        while commands:
            command = commands.pop()
            command.short_help = (command.help or "").partition("\n\n")[0]
            commands += getattr(command, "commands", {}).values()


def _assemble(modules: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_WholeSummaries,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # Rich alone would double the time that --help takes
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(options)
    for name in modules:
        app.add_typer(importlib.import_module(f"raftlab.commands.{name}").app)
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command. It is assembled on use, since `main` may need only one."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _assemble(_MODULES)


def _run_alone(command: str) -> None:
    """Most solves are shorter than Python's start and exit, so only this command is loaded."""
    gc.set_threshold(200_000)  # the imports make many objects and almost no garbage
    try:
        _assemble([command])(prog_name="raftlab")
    finally:
        gc.freeze()  # or the exit would search them all for cycles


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
        if sys.argv[1:2] in (["model"], ["predict"], ["plan"]):
            _run_alone(sys.argv[1])
        else:
            _assemble(_MODULES)(prog_name="raftlab")
    except RaftlabError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        sys.exit(RaftlabError.exit_code)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
