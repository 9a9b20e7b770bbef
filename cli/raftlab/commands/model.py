"""raftlab model: solve the paper's model, or export a model."""

from dataclasses import asdict
from typing import Annotated, Any, cast

import typer

from raftlab.commands import model_options as options
from raftlab.commands.model_export import export
from raftlab.terminal.console import JsonFlag, print_json, progress, warn
from raftlab.terminal.paper import print_availability, print_response

app = typer.Typer()
group = typer.Typer(
    no_args_is_help=True, help="Solve the paper's model; export it or the analytic one."
)
app.add_typer(group, name="model")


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
    from raftlab_fitting import paper_model
    from raftlab_model import SimulatedSolution, response_time
    from raftlab_model.paper.measures import EVERY_MS_OF_A_SECOND, simulate_response
    from raftlab_model.solvers.rewards import TOLERANCE

    times = options.times_ms(at, more_times) or list(map(float, EVERY_MS_OF_A_SECOND))
    parameters = paper_model.paper_parameters(params, changes, stages, link_delays)
    scenario: dict[str, Any] = {
        "replicas": paper_model.cluster_size(replicas, parameters),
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
        print_response(result, params, changes)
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
    from raftlab_fitting import paper_model
    from raftlab_model import availability as solve

    times = options.times_ms(at, more_times)
    parameters = paper_model.paper_parameters(params, changes, stages, link_delays)
    scenario: dict[str, Any] = {
        "replicas": paper_model.cluster_size(replicas, parameters),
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
    logged = None
    if params is not None:
        from raftlab_fitting.parameter_file.file import ParameterFile

        file = ParameterFile.of(params)
        if ends := paper_model.unavailability_at_bounds(file, changes, parameters, scenario):
            shares = [found.unavailability, *ends]
            result["unavailability_interval"] = [min(shares), max(shares)]
        logged = file.logged_downtime()
    if parameters.link_delays:
        result["links"] = "mean"
    if found.transient is not None:
        result |= {"time_ms": times, "unavailability_at": found.transient.values.tolist()}
        result |= {"error_bound": found.transient.error_bound, "method": found.transient.method}
    if logged:
        result["incident_log"] = asdict(logged)
    if json:
        print_json(result)
    else:
        print_availability(result, params, changes)
        if logged:
            print(f"\n{logged.summary()}")
    if logged and (refuted := logged.warning()):
        warn(refuted)


group.command(cls=options.OneCaseCommand)(export)
