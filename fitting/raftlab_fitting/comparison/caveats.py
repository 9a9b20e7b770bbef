"""When a measurement cannot judge a model, and what else to distrust in a comparison."""

from collections.abc import Iterator
from typing import Any

from raftlab_fitting.parameter_file import ParameterFile, Provenance
from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.availability import downtime_caveat
from raftlab_records.formats.manifest import Scenario, driver_options

# A model takes a burst's lag as an input. An election among steady writes is the cluster's own
# doing, so it counts against a model. The others say nothing about the timings.
_HARMLESS_FLAGS = (
    "late, against a window of",
    "were disturbed by elections",
    "times before any fault",
    "links could not be measured after",
    "`raftlab clean`",
)


def doubts(case: CaseData, scenario: Scenario | None) -> Iterator[str]:
    """Why the scenario's rows can neither confirm nor refute a model. None is the steady writes."""
    parts = ["the steady writes", *(each.name for each in case.record.scenarios)]
    for flag in case.record.flags:
        named = [p for p in parts if f" during {p}: " in flag or flag.startswith(f"In {p}, ")]
        # A flag that names no part of the case, such as one about its links, covers them all.
        applies = not named or (scenario.name if scenario else parts[0]) in named
        if applies and not any(words in flag for words in _HARMLESS_FLAGS):
            yield flag
    if scenario and scenario.schedule == "poisson":
        setup = case.record.setup
        if not (case.writes["scenario"] == scenario.name).any():
            yield "No write was recorded, so no outage could show."
        elif setup.rate_per_s and 1000 / setup.rate_per_s > setup.election_min_ms / 2:
            yield "The writes were too far apart to show every outage."


def warnings(case: CaseData, file: ParameterFile) -> Iterator[str]:
    setup = case.record.setup
    if not file.knows(setup.raft):
        yield f"The parameters were not calibrated on {setup.raft}: only the paper's is shown."
        if (logged := file.logged_downtime()) and (refuted := logged.warning()):
            yield refuted
        return
    yield from file.warnings(setup.raft)
    options = driver_options(case.run.manifest.experiment.get("driver", {}), case.record.setup.raft)
    yield from _other_options(case.record.name, options, file.provenance(setup.raft))
    pre_vote = options.get("pre_vote")
    if case.record.scenarios and (pre_vote or setup.backend == "external"):
        yield (
            "The models have no pre-vote. Where etcd uses it, as it does by default since 3.5, "
            "the election times that they predict, and above all their tail, may be off."
        )
    # The downtime is this case's, so its own pre-vote counts, not the calibration's.
    caveat = downtime_caveat(file.calibrated(setup.raft).cluster)
    yield from (each for each in file.downtime_warnings(setup.raft) if each != caveat)
    if caveat and not pre_vote:
        yield caveat
    if setup.clients > 1 or setup.rate_per_s:
        yield "The models have no queue: they hold for the load that they were calibrated under."


def _other_options(case: str, options: dict[str, Any], calibration: Provenance) -> Iterator[str]:
    """Only the options' names are given, since a value may be a secret."""
    for fitted in calibration.driver_options:
        # The calibration leaves out its secrets, which are text, so only its own text is compared.
        names = set(fitted) | {
            name for name, value in options.items() if not isinstance(value, str)
        }
        if differing := sorted(
            n for n in names if (options.get(n) or None) != (fitted.get(n) or None)
        ):
            listed = ", ".join(differing)
            yield f"{case}: its driver options differ from the calibration's in {listed}."
