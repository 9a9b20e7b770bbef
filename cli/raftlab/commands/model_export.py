"""raftlab model export: the paper's model or the analytic one, for Storm, PRISM and Graphviz."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from raftlab.commands import model_options as options
from raftlab.terminal.console import JsonFlag, print_json, printable, progress, warn
from raftlab_records.errors import InputError, choices

if TYPE_CHECKING:
    from raftlab_fitting.forecast.export import AnalyticExport
    from raftlab_fitting.paper_model import Export

_SUFFIX_OF_FORMAT = {"storm": ".drn", "prism": ".sm", "prism-explicit": ".tra", "dot": ".dot"}
_MEASURES = ("response", "availability")
_FOR_A_FILE = ("scenario", "case")
_FOR_BOTH = ("experiment", "out", "format_name", "stages", "params", "memory_limit", "json")


def export(
    context: typer.Context,
    experiment: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="An experiment, for its analytic model.  [default: the paper's model]",
        ),
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of FILE, as `predict` names it.")
    ] = None,
    case: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of FILE, if it has several: '5 replicas'.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Its ending picks the format: .drn, .sm, .tra or .dot."),
    ] = None,
    format_name: Annotated[
        str | None,
        typer.Option("--format", help="storm, prism, prism-explicit or dot.  [default: storm]"),
    ] = None,
    stages: Annotated[
        int | None,
        typer.Option(
            help="Erlang stages of each fixed delay, E_S; with FILE, about the most until any "
            "step ends.  [default: 20; with FILE, 2,000 or 10,000]"
        ),
    ] = None,
    params: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A parameters.toml, or a run.  [default: the paper's table; with FILE, as in "
            "`predict`]",
        ),
    ] = None,
    measure: Annotated[str, typer.Option(help="response or availability.")] = "response",
    replicas: options.Replicas = None,
    failures: options.Failures = 1,
    failure_mix: options.FailureMix = "mixed",
    watchdog: options.Watchdog = True,
    cluster_wide_rates: options.ClusterWide = False,
    changes: options.Set = None,
    link_delays: options.LinkDelays = None,
    memory_limit: options.MemoryLimit = None,
    json: JsonFlag = False,
) -> None:
    """Write the chain for Storm or PRISM, or the SAN for Graphviz. Rates are per millisecond."""
    from raftlab_fitting import paper_model
    from raftlab_model.paper.links import has_unequal_links
    from raftlab_records.result_folder import refuse_to_replace

    _refuse_options_of_the_other_model(context, experiment)
    if measure not in _MEASURES:
        raise InputError(f"--measure: '{measure}' is not known. {choices(measure, _MEASURES)}")
    file = _export_path(out, format_name, "analytic" if experiment else measure)
    refuse_to_replace(file.parent, [file.name])
    write = partial(_write, file=file, limit=options.memory_bytes(memory_limit), json=json)
    if experiment:
        from raftlab.experiments.predicting import export_file
        from raftlab.terminal.prediction import print_export

        found = export_file(experiment, params, case, scenario, stages)
        write(found, facts=found.facts())
        if not json:
            print_export(found, is_chain=file.suffix != ".dot")
        return
    given = None if params is None else Path(params)
    parameters = paper_model.paper_parameters(given, changes, stages, link_delays)
    size = paper_model.cluster_size(replicas, parameters)
    if measure == "response":
        model = paper_model.Export.of_response(parameters, size, watchdog, failures, failure_mix)
        if has_unequal_links(parameters):
            warn(
                "The exported model uses the means of the link delays, which can move a "
                "probability by 0.1 or more. `raftlab model response` gives each link its own."
            )
    else:
        model = paper_model.Export.of_availability(
            parameters, replicas=size, watchdog=watchdog, cluster_wide_rates=cluster_wide_rates
        )
    write(model, facts={})


def _refuse_options_of_the_other_model(context: typer.Context, experiment: Path | None) -> None:
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name in _FOR_BOTH or not source or source.name == "DEFAULT":
            continue
        flag = "/".join([*option.opts, *option.secondary_opts])
        if option.name in _FOR_A_FILE and not experiment:
            raise InputError(f"{flag} needs an experiment: raftlab model export FILE {flag} ...")
        if option.name not in _FOR_A_FILE and experiment:
            raise InputError(
                f"{flag} is for the paper's model. The analytic one takes its settings from "
                f"{experiment}, of which --case and --scenario pick a part."
            )


def _write(
    model: "Export | AnalyticExport",
    facts: Mapping[str, Any],
    file: Path,
    limit: float | None,
    json: bool,
) -> None:
    from raftlab_model import export_chain, export_drawing
    from raftlab_records.result_folder import replacing

    result: dict[str, Any] = {}
    if file.suffix == ".dot":
        with replacing(file.parent) as draft:
            files = export_drawing(model.san, draft / file.name)
        hint = "Draw it with Graphviz: dot -Tsvg -O FILE"
    else:
        with progress() as show:
            chain = model.chain(limit, show)
            with replacing(file.parent) as draft:
                files = export_chain(chain, draft / file.name, model.labels)
        result = {"states": chain.states, "property": model.query, "time_unit": "ms"}
        hint = f"{chain.states:,} states; time is in milliseconds. Check: {model.query}"
    files = [file.with_name(each.name) for each in files]
    if json:
        print_json({"files": list(map(str, files)), **result, **facts})
    else:
        print(printable(f"Wrote {' and '.join(map(str, files))}.\n{hint}"))


def _export_path(out: Path | None, format_name: str | None, stem: str) -> Path:
    if format_name is not None and format_name not in _SUFFIX_OF_FORMAT:
        raise InputError(f"No format '{format_name}'. {choices(format_name, _SUFFIX_OF_FORMAT)}")
    suffix = _SUFFIX_OF_FORMAT[format_name or "storm"]
    if out is None or out.is_dir():
        return (out or Path()) / f"{stem}{suffix}"
    if not out.suffix:
        return out.with_suffix(suffix)
    if out.suffix not in _SUFFIX_OF_FORMAT.values():
        raise InputError(
            f"{out}: unknown ending. {choices(out.suffix, _SUFFIX_OF_FORMAT.values())}"
        )
    if format_name is not None and out.suffix != suffix:
        raise InputError(f"{out}: the format '{format_name}' is written to a {suffix} file.")
    return out
