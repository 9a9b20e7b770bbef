"""What to distrust in a comparison, apart from its verdicts."""

from collections.abc import Container, Iterator
from typing import Any

from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_fitting.runs.case_data import CaseData

_IN_THE_MODEL = {"pre_vote", "candidate_divisor", "failure_detector"}  # driver options


def warnings(
    case: CaseData, file: ParameterFile, used: Container[str], own_calibration: bool
) -> Iterator[str]:
    """`used` are the components behind the run's predictions.

    With its `own_calibration`, the run shows the calibration's flags and findings by itself.
    """
    setup = case.record.setup
    if not file.knows(setup.raft):
        yield f"The parameters were not calibrated on {setup.raft}: only the paper's is shown."
        if (logged := file.logged_downtime()) and (refuted := logged.warning()):
            yield refuted
        return
    yield from file.warnings(setup.raft, used, with_remarks=not own_calibration)
    yield from file.provenance(setup.raft).analytic_warnings()
    yield from _other_options(case.record.name, case.driver_options, file.provenance(setup.raft))
    if (
        case.record.scenarios
        and setup.backend == "external"
        and "pre_vote" not in case.driver_options
    ):
        on = (setup.profile or {}).get("pre_vote", True)
        yield (
            f"Pre-vote cannot be read from the cluster, and is taken to be {'on' if on else 'off'}."
            f" If it is not, set driver.pre_vote = {str(not on).lower()}."
        )
    yield from file.downtime_warnings()


def _other_options(case: str, options: dict[str, Any], calibration: Provenance) -> Iterator[str]:
    """Only the options' names are given, since a value may be a secret."""
    for fitted in calibration.driver_options:
        # A text option that the calibration lacks may be a secret that it left out, so skip it.
        names = set(fitted) | {
            name for name, value in options.items() if not isinstance(value, str)
        }
        names -= _IN_THE_MODEL
        if differing := sorted(
            n for n in names if (options.get(n) or None) != (fitted.get(n) or None)
        ):
            listed = ", ".join(differing)
            yield f"{case}: its driver options differ from the calibration's in {listed}."
