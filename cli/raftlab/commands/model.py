"""raftlab model: solve the paper's model, or export it."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from raftlab.commands import model_options as options
from raftlab.terminal.console import JsonFlag, print_json, printable, progress, warn
from raftlab_records.durations import UNIT_MS, format_duration
from raftlab_records.errors import InputError, choices

if TYPE_CHECKING:
    from raftlab_fitting.parameter_file import LoggedDowntime
    from raftlab_model import PaperParameters

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Solve or export the paper's model.")
app.add_typer(group, name="model")

_ROWS_OF_A_RANGE = (10, 20, 30, 40, 50, 75, 100, 150, 200, 300, 500, 750, 1000)
_SUFFIX_OF_FORMAT = {"storm": ".drn", "prism": ".sm", "prism-explicit": ".tra", "dot": ".dot"}
_MEASURES = ("response", "availability")
_USE_OF_LINKS = {"each": "link delays (each link its own)", "mean": "link delays (their means)"}


@group.command(cls=options.OneCaseCommand)
def response(
    more_times: options.MoreTimes = None,
    replicas: options.Replicas = None,
    failures: options.Failures = 1,
    stages: options.Stages = None,
    failure_mix: options.FailureMix = "mixed",
    target: options.Target = None,
    watchdog: options.Watchdog = True,
    at: options.At = None,
    params: options.Params = None,
    changes: options.Set = None,
    link_delays: options.LinkDelays = None,
    tolerance: options.Tolerance = None,
    method: options.Method = "auto",
    memory_limit: options.MemoryLimit = None,
    simulate: Annotated[
        int | None, typer.Option(metavar="N", help="Simulate N requests in place of solving.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of --simulate.")] = 0,
    json: JsonFlag = False,
) -> None:
    """The probability that a request is answered in time, during a burst of failures."""
    from raftlab_model import SimulatedSolution, response_time
    from raftlab_model.paper.measures import EVERY_MS_OF_A_SECOND, simulate_response
    from raftlab_model.solvers.rewards import TOLERANCE

    times = options.times_ms(at, more_times) or list(map(float, EVERY_MS_OF_A_SECOND))
    parameters = options.paper_parameters(params, changes, stages, link_delays)
    scenario: dict[str, Any] = {
        "replicas": options.cluster_size(replicas, parameters),
        "failures": failures,
        "failure_mix": failure_mix,
        "target": target,
        "watchdog": watchdog,
    }
    result = {**scenario, "stages": parameters.stages, "time_ms": times}
    if parameters.link_delays:
        result["links"] = "each"
    with progress() as show:
        if simulate is None:
            solution = response_time(
                parameters,
                **scenario,
                times_ms=times,
                tolerance=TOLERANCE if tolerance is None else tolerance,
                method=cast(Any, method),
                memory_limit=options.memory_bytes(memory_limit),
                progress=show,
            )
            result |= {"probability": solution.values.tolist(), "error_bound": solution.error_bound}
            result |= {"states": solution.states, "method": solution.method}
            if isinstance(solution, SimulatedSolution):
                result |= {"low": solution.low.tolist(), "high": solution.high.tolist()}
                result |= {"replications": solution.replications, "seed": solution.seed}
                result["confidence"] = solution.confidence
        else:
            run = simulate_response(parameters, simulate, max(times), seed, show, **scenario)
            estimate = run.probability(times)
            result |= {"probability": estimate.value.tolist(), "error_bound": None, "states": None}
            result |= {"low": estimate.low.tolist(), "high": estimate.high.tolist()}
            result |= {"method": "simulation", "replications": simulate, "seed": seed}
    if json:
        print_json(result)
    else:
        _print_response(result, _source(params, changes, result))
    if tolerance is not None and "confidence" in result and result["error_bound"] > tolerance:
        warn(f"--tolerance {tolerance:g} is not met: this case is too large, and was simulated.")


@group.command(cls=options.OneCaseCommand)
def availability(
    more_times: options.MoreTimes = None,
    replicas: options.Replicas = None,
    watchdog: options.Watchdog = True,
    cluster_wide_rates: options.ClusterWide = False,
    stages: options.Stages = None,
    at: options.At = None,
    params: options.Params = None,
    changes: options.Set = None,
    link_delays: options.LinkDelays = None,
    tolerance: options.Tolerance = None,
    method: options.Method = "auto",
    memory_limit: options.MemoryLimit = None,
    json: JsonFlag = False,
) -> None:
    """How often the cluster has no leader: in the long run, and at given times."""
    from raftlab_model import availability as solve

    times = options.times_ms(at, more_times)
    parameters = options.paper_parameters(params, changes, stages, link_delays)
    scenario: dict[str, Any] = {
        "replicas": options.cluster_size(replicas, parameters),
        "watchdog": watchdog,
        "cluster_wide_rates": cluster_wide_rates,
    }
    with progress() as show:
        found = solve(
            parameters,
            **scenario,
            times_ms=times,
            tolerance=tolerance,
            method=cast(Any, method),
            memory_limit=options.memory_bytes(memory_limit),
            progress=show,
        )
    result = scenario | {
        "stages": parameters.stages,
        "unavailability": found.unavailability,
        "nines": found.nines if found.unavailability else None,
        "downtime_ms_per_year": found.downtime_ms_per_year,
        "states": found.states,
    }
    if ends := _rates_at_their_bounds(params, changes, parameters):
        shares = [found.unavailability, *(solve(each, **scenario).unavailability for each in ends)]
        result["unavailability_interval"] = [min(shares), max(shares)]
    if parameters.link_delays:
        result["links"] = "mean"
    if found.transient is not None:
        result |= {"time_ms": times, "unavailability_at": found.transient.values.tolist()}
        result |= {"error_bound": found.transient.error_bound, "method": found.transient.method}
    logged = _logged_downtime(params)
    if logged:
        result["incident_log"] = asdict(logged)
    if json:
        print_json(result)
    else:
        _print_availability(result, _source(params, changes, result))
        if logged:
            print(f"\n{logged.summary()}")
    if logged and (refuted := logged.warning()):
        warn(refuted)


@group.command(cls=options.OneCaseCommand)
def export(
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Its ending picks the format: .drn, .sm, .tra or .dot."),
    ] = None,
    format_name: Annotated[
        str | None,
        typer.Option("--format", help="storm, prism, prism-explicit or dot.  [default: storm]"),
    ] = None,
    measure: Annotated[str, typer.Option(help="response or availability.")] = "response",
    replicas: options.Replicas = None,
    failures: options.Failures = 1,
    stages: options.Stages = None,
    failure_mix: options.FailureMix = "mixed",
    watchdog: options.Watchdog = True,
    cluster_wide_rates: options.ClusterWide = False,
    params: options.Params = None,
    changes: options.Set = None,
    link_delays: options.LinkDelays = None,
    memory_limit: options.MemoryLimit = None,
    json: JsonFlag = False,
) -> None:
    """Write the chain for Storm or PRISM, or the SAN for Graphviz. Rates are per millisecond."""
    import raftlab_model as model
    from raftlab_model.paper import measures, sans
    from raftlab_model.paper.links import has_unequal_links
    from raftlab_records.result_folder import refuse_to_replace, replacing

    if measure not in _MEASURES:
        raise InputError(f"--measure: '{measure}' is not known. {choices(measure, _MEASURES)}")
    file = _export_path(out, format_name, measure)
    refuse_to_replace(file.parent, [file.name])
    parameters = options.paper_parameters(params, changes, stages, link_delays)
    size = options.cluster_size(replicas, parameters)
    labels, least = {"unavailable": sans.has_no_leader}, 0
    if measure == "response":
        cluster = measures.cluster(parameters, size, watchdog)
        measures.check_scenario(cluster, failures, failure_mix, None)
        san = sans.response(cluster, failures, failure_mix, None)
        labels["done"], query = sans.answered, 'P=? [ F<=1000 "done" ]'
        least = measures.least_response_states(cluster, failures, failure_mix)
        if has_unequal_links(parameters):
            warn(
                "The exported model uses the means of the link delays, which can move a "
                "probability by 0.1 or more. `raftlab model response` gives each link its own."
            )
    else:
        san = model.availability_san(
            parameters, replicas=size, watchdog=watchdog, cluster_wide_rates=cluster_wide_rates
        )
        query = 'S=? [ "unavailable" ]'
    result: dict[str, Any] = {}
    if file.suffix == ".dot":
        with replacing(file.parent) as draft:
            files = model.export_drawing(san, draft / file.name)
        hint = "Draw it with Graphviz: dot -Tsvg -O FILE"
    else:
        limit = options.memory_bytes(memory_limit)
        with (
            progress() as show,
            measures.refusing_large(limit, least, "Try --stages 5.") as allowed,
        ):
            chain = model.build_chain(
                san, until=labels.get("done"), memory_limit=allowed, progress=show
            )
            with replacing(file.parent) as draft:
                files = model.export_chain(chain, draft / file.name, labels)
        result = {"states": chain.states, "property": query, "time_unit": "ms"}
        hint = f"{chain.states:,} states; time is in milliseconds. Check: {query}"
    files = [file.with_name(each.name) for each in files]
    if json:
        print_json({"files": list(map(str, files)), **result})
    else:
        print(printable(f"Wrote {' and '.join(map(str, files))}.\n{hint}"))


def _logged_downtime(file: Path | None) -> "LoggedDowntime | None":
    if file is None:
        return None
    from raftlab_fitting.parameter_file import ParameterFile

    return ParameterFile.of(file).logged_downtime()


def _rates_at_their_bounds(
    file: Path | None, changes: Sequence[str] | None, parameters: "PaperParameters"
) -> "list[PaperParameters]":
    """With the file's measured rates at their good and their bad ends; empty if it has none."""
    if file is None:
        return []
    from raftlab_fitting.parameter_file import ParameterFile
    from raftlab_model.calibrated.long_run.service import Service

    changed = {change.partition("=")[0].strip() for change in changes or ()}
    intervals = ParameterFile.of(file).service("").intervals
    kept = {n: ends for n, ends in intervals.items() if hasattr(parameters, n) and n not in changed}
    service = Service(replace(parameters, stages=1), intervals=kept)
    return [service.at_bound(side).rates for side in (-1, 1) if kept]


def _export_path(out: Path | None, format_name: str | None, measure: str) -> Path:
    if format_name is not None and format_name not in _SUFFIX_OF_FORMAT:
        raise InputError(f"No format '{format_name}'. {choices(format_name, _SUFFIX_OF_FORMAT)}")
    suffix = _SUFFIX_OF_FORMAT[format_name or "storm"]
    if out is None or out.is_dir():
        return (out or Path()) / f"{measure}{suffix}"
    if not out.suffix:
        return out.with_suffix(suffix)
    if out.suffix not in _SUFFIX_OF_FORMAT.values():
        raise InputError(
            f"{out}: unknown ending. {choices(out.suffix, _SUFFIX_OF_FORMAT.values())}"
        )
    if format_name is not None and out.suffix != suffix:
        raise InputError(f"{out}: the format '{format_name}' is written to a {suffix} file.")
    return out


def _source(file: Path | None, changes: Sequence[str] | None, result: dict[str, Any]) -> str:
    parts = [str(file) if file else "the paper's table", *(changes or ())]
    if "links" in result:
        parts.append(_USE_OF_LINKS[result["links"]])
    return printable("Parameters: " + ", ".join(parts))


def _shown(times: list[float]) -> Sequence[int]:
    """Which times get a row: all that were listed, or a few of a range."""
    if len(times) != options.RANGE_POINTS:
        return range(len(times))
    return [position - 1 for position in _ROWS_OF_A_RANGE]


def _time(ms: float) -> str:
    """In the unit that needs the fewest digits, which is likely the one that was typed."""
    units = [unit for unit in ("year", "d", "h", "min", "s") if ms >= UNIT_MS[unit]]
    spellings = [(f"{ms / UNIT_MS[unit]:.6g}", unit) for unit in (*units, "ms")]
    return "".join(min(spellings, key=lambda spelling: len(spelling[0])))


def _cluster(result: dict[str, Any]) -> str:
    return f"{result['replicas']} replicas, watchdog {'on' if result['watchdog'] else 'off'}"


def _print_response(result: dict[str, Any], source: str) -> None:
    count, times = result["failures"], result["time_ms"]
    burst = f"{count} {result['failure_mix']} failure{'s' * (count > 1)}" if count else "no failure"
    aim = f", first the {result['target']}" if result["target"] else ""
    print(f"{_cluster(result)}, {burst}{aim}\n{source}\n")
    simulated = "low" in result
    print(f"{'Within':>10}  {'P(answered)':<12} {'95% interval' if simulated else 'P(late)'}")
    for k in _shown(times):
        chance = result["probability"][k]
        if simulated:
            cells = f"{chance:<12.5f} {result['low'][k]:.5f}..{result['high'][k]:.5f}"
        else:
            cells = f"{chance:<12.8f} {_probability_text(1 - chance, result['error_bound'])}"
        print(f"{_time(times[k]):>10}  {cells}")
    if simulated:
        print(f"\n{result['replications']:,} simulated requests, seed {result['seed']}")
    else:
        print(f"\n{_accuracy(result)}")
    if "confidence" in result:
        print(
            "With a delay for each link, this case is too large to solve. With "
            f"{result['confidence']:.1%} confidence,\nno probability is off by more than "
            f"{1.05 * result['error_bound']:.2g}. --simulate N sets the number of requests."
        )


def _print_availability(result: dict[str, Any], source: str) -> None:
    rates = "cluster-wide" if result["cluster_wide_rates"] else "per-replica"
    print(f"{_cluster(result)}, {rates} failure rates\n{source}\n")
    if ends := result.get("unavailability_interval"):
        from raftlab.wording import downtime_range

        print(f"Unavailability  {result['unavailability']:.1e} ({ends[0]:.1e} to {ends[1]:.1e})")
        print(f"Downtime        {downtime_range(result['unavailability'], ends)} a year")
    else:  # the model's exact solution for values that were given, not measured
        nines = "" if result["nines"] is None else f" ({result['nines']:.2f} nines)"
        print(f"Unavailability  {result['unavailability']:.6e}{nines}")
        print(f"Downtime        {format_duration(result['downtime_ms_per_year'], 3)} a year")
    if "time_ms" in result:
        print(f"\n{'At':>10}  P(no leader)")
        for k in _shown(result["time_ms"]):
            chance = _probability_text(result["unavailability_at"][k], result["error_bound"])
            print(f"{_time(result['time_ms'][k]):>10}  {chance}")
        print(f"\n{_accuracy(result)}")


def _probability_text(probability: float, error_bound: float) -> str:
    """The probability, or only an upper bound if the solver's error exceeds 1% of it."""
    if probability >= 100 * error_bound:
        return f"{probability:.3e}"
    return f"below {1.05 * (probability + error_bound):.1e}"


def _accuracy(result: dict[str, Any]) -> str:
    error = 1.05 * result["error_bound"]  # so that rounding for print never lowers it
    return f"{result['states']:,} states; method {result['method']}; error at most {error:.1e}"
