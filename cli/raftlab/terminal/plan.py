"""Prints the result of `raftlab plan`."""

import shlex
from json import dumps
from pathlib import Path

from raftlab import wording
from raftlab.summary import plans
from raftlab.terminal.console import echo, print_table, say, warn
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.parameter_file.words import all_in_words, in_words
from raftlab_fitting.planning.results import Option, Plan

_MODELS = {"simulated": "simulator", "analytic": "analytic", None: wording.ABSENT}


def print_plan(plan: Plan, everything: bool = False, out: Path | None = None) -> None:
    say(f"Goal for {plan.raft}: {plans.goals(plan)}.\n")
    say(plans.headline(plan), style="bold")
    for sentence in plans.explanation(plan):
        say(sentence, indent=2)
    labels = plans.labels(plan)
    shown = range(len(plan.options)) if everything else labels
    if any(each.probability is not None or each.verdict != "cannot tell" for each in plan.options):
        echo()
        _print_options(plan, [(labels.get(index, ""), plan.options[index]) for index in shown])
        if len(shown) < plan.searched:
            say(f"{len(shown)} of {plan.searched:,} options. --all lists them all.", 2, style="dim")
    if everything and plan.effects:
        _print_effects(plan)
    if plan.recommended is not None:
        echo(f"\n{plan.marked.settings}")
    echo()
    for note in filter(None, [*plan.notes, _samples(plan.calibration)]):
        say(note, style="dim")
    for message in plan.warnings:
        warn(message)
    if out is None:
        say(
            "Next: add --out DIR for an experiment that tests this, and a page with the trade-offs."
        )
    else:
        echo(f"Page: {out / 'plan.html'}")
        say("Next: put it to the test.")
        chosen, run, parameters = (
            shlex.quote(str(out / name))
            for name in ("chosen.toml", "run", "chosen-parameters.toml")
        )
        echo(f"  raftlab run {chosen} --out {run}")
        echo(f"  raftlab compare {run} --params {parameters}")


def _print_options(plan: Plan, rows: list[tuple[str, Option]]) -> None:
    zoned = any(option.placement for _, option in rows)
    is_mixed = any(option.model == "analytic" for option in plan.options)

    def cells(label: str, option: Option) -> list[str]:
        layout = plans.layout(option) if zoned else str(option.replicas)
        needless = plans.elections(option.needless_elections_per_day)
        return [
            label,
            layout + plans.switches(option),
            plans.timeout(option),
            plans.response(option, plan.probability),
            *[wording.duration(option.write_ms)] * zoned,
            *[needless] * plan.knows_stalls,
            wording.downtime_ends(option.unavailability_interval).replace(" to ", "–"),
            *[_MODELS[option.model]] * is_mixed,
            plans.verdict(option),
        ]

    header = ["", "replicas", "timeout", f"{plans.share(plan.probability)} by"]
    header += [*["write"] * zoned, *["needless\nelections a day"] * plan.knows_stalls]
    header += ["down a year", *["model"] * is_mixed, "verdict"]
    print_table(header, (cells(*row) for row in rows), left=(0, 1, len(header) - 1))


def _print_effects(plan: Plan) -> None:
    significant = [effect for effect in plan.effects if effect.response or effect.downtime]
    rows = (
        [
            in_words(each.parameter),
            *(
                wording.ABSENT if c is None else wording.change(c) if c else "none"
                for c in (each.response, each.downtime)
            ),
        ]
        for each in significant
    )
    echo()
    print_table(["doubling", "response time", "downtime"], rows)
    if rest := [effect.parameter for effect in plan.effects if effect not in significant]:
        say(f"No effect beyond the simulation's error: {all_in_words(rest)}.", 2, style="dim")


def _samples(record: Provenance | None) -> str:
    """The calibration's sample sizes and driver options in words; empty if it has none."""
    if not record or not record.sample_sizes:
        return ""
    writes = wording.count(record.sample_sizes.get("write_cost", 0), "write")
    pairs = (pair for own in record.driver_options for pair in own.items())
    options = dict.fromkeys(f", {key} = {dumps(value)}" for key, value in pairs)
    failovers = wording.count(record.failovers, "failover")
    return f"Calibrated on {writes} and {failovers}{''.join(options)}."
