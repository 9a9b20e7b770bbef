"""The paper's model with a user's parameters.

Most solves are shorter than the import of `parameter_file` or `inputs`, so those wait until needed.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from raftlab_model import SAN, PaperParameters, availability, availability_san, build_chain
from raftlab_model.chain.ctmc import Chain
from raftlab_model.paper import measures, sans
from raftlab_model.san.marking import Marking
from raftlab_records.errors import InputError, prefixed
from raftlab_records.formats.parameters import Parameter, read_parameters
from raftlab_records.progress import Progress

if TYPE_CHECKING:
    from raftlab_fitting.parameter_file.file import ParameterFile


def paper_parameters(
    file: Path | None,
    changes: Sequence[str] | None,
    stages: int | None = None,
    link_delays: Path | None = None,
) -> PaperParameters:
    """The paper's parameters, overridden by the file's and then by the command line's."""

    def checked(origin: str, table: dict[str, Parameter]) -> dict[str, Parameter]:
        with prefixed(origin):
            PaperParameters.from_table(table)
        return table

    table: dict[str, Parameter] = {}
    if file is not None:
        tables = read_parameters(file)
        if "paper" not in tables:
            raise InputError(f"{file}: it has no [paper] table.")
        for name in (name for name in tables if name.startswith("paper.")):
            raise InputError(f"{file}: {name}: should be a value, or a table that has `value`.")
        table = checked(f"{file}: paper.", tables["paper"])
        if len(tables) > 1:
            from raftlab_fitting.parameter_file.file import ParameterFile

            ParameterFile(tables, file).checked()
    for change in changes or ():
        name, equals, text = (part.strip() for part in change.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as stages=10, not {change!r}.")
        value = int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else text
        table |= checked("--set ", {name: Parameter(value, unit="")})
    if stages is not None:
        table |= checked("--", {"stages": Parameter(stages, unit="")})
    parameters = PaperParameters.from_table(table)
    if link_delays is None:
        return parameters
    from raftlab_fitting.inputs.matrix import read_delay_matrix

    matrix = tuple(map(tuple, read_delay_matrix(link_delays)))
    with prefixed(f"{link_delays}: "):
        return replace(parameters, link_delays=matrix)


def cluster_size(replicas: int | None, parameters: PaperParameters) -> int:
    if replicas is not None:
        return replicas
    return len(parameters.link_delays) if parameters.link_delays else 3


def unavailability_at_bounds(
    file: "ParameterFile",
    changes: Sequence[str] | None,
    parameters: PaperParameters,
    scenario: dict[str, Any],
) -> list[float]:
    """With the file's measured rates at their good and their bad ends; empty if it has none."""
    from raftlab_model.calibrated.long_run.service import Service

    changed = {change.partition("=")[0].strip() for change in changes or ()}
    intervals = file.service("").intervals
    kept = {n: ends for n, ends in intervals.items() if hasattr(parameters, n) and n not in changed}
    service = Service(replace(parameters, stages=1), intervals=kept)
    ends = [service.at_bound(side).rates for side in (-1, 1) if kept]
    return [availability(each, **scenario).unavailability for each in ends]


@dataclass(frozen=True)
class Export:
    """A model for other tools, with the labels of its states and the property to check."""

    san: SAN
    labels: dict[str, Callable[[Marking], Any]]
    query: str
    least_states: int = 0

    @classmethod
    def of_response(
        cls, parameters: PaperParameters, replicas: int, watchdog: bool, failures: int, mix: str
    ) -> "Export":
        cluster = measures.cluster(parameters, replicas, watchdog)
        measures.check_scenario(cluster, failures, mix, None)
        return cls(
            sans.response(cluster, failures, mix, None),
            {"unavailable": sans.has_no_leader, "done": sans.answered},
            'P=? [ F<=1000 "done" ]',
            measures.least_response_states(cluster, failures, mix),
        )

    @classmethod
    def of_availability(cls, parameters: PaperParameters, **scenario: Any) -> "Export":
        san = availability_san(parameters, **scenario)
        return cls(san, {"unavailable": sans.has_no_leader}, 'S=? [ "unavailable" ]')

    def chain(self, memory_limit: float | None, progress: Progress) -> Chain:
        with measures.refusing_large(memory_limit, self.least_states, "Try --stages 5.") as allowed:
            until = self.labels.get("done")
            return build_chain(self.san, until=until, memory_limit=allowed, progress=progress)
