"""Where a prediction's parameters come from: a file, raftlab's own calibrations, or no costs."""

from collections.abc import Container
from dataclasses import dataclass

from raftlab_fitting.parameter_file.file import GivenParameters, ParameterFile
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import COMPONENTS, OPTIONAL
from raftlab_model.calibrated.in_service import is_placeholder
from raftlab_model.calibrated.stored import implementations, table_name
from raftlab_records.errors import InputError
from raftlab_records.formats.parameters import ParameterTables, read_parameters, setting
from raftlab_records.systems.description import SHIPPED, built_in_names

IDEAL = "ideal"


@dataclass(frozen=True)
class ChosenParameters:
    """Parameters that know one implementation, and what to tell the user about them."""

    file: ParameterFile
    notes: list[str]
    shipped: bool = False  # whether the costs are raftlab's own, and so measured elsewhere
    ideal: bool = False

    def warnings(self, cluster: Cluster, used: Container[str]) -> list[str]:
        """What to distrust in a prediction of `cluster` that reads the components `used`."""
        observed, raft = self.file.observed(), cluster.raft
        found = [*self.file.warnings(raft, used), *self.file.downtime_warnings()]
        if cluster.profile is not None and not cluster.profile.undetermined:
            found = [warning for warning in found if "textbook RAFT" not in warning]
        return [*found, *(observed.notes if observed else ())]


def implementation_of(given: GivenParameters | None) -> str:
    """The one implementation that the parameters calibrated or observed."""
    file = ParameterFile.of({} if given in (None, IDEAL) else given or {}).checked()
    if implementations(file.tables):
        return file.calibrated(None).cluster.raft
    if (observed := file.observed()) and observed.raft:
        return observed.raft
    shipped = ", ".join(built_in_names())
    raise InputError(f"Say which implementation, with an experiment file or --raft: {shipped}.")


def parameters_for(raft: str, given: GivenParameters | None) -> ChosenParameters:
    """The parameters to predict `raft` from. `given` may be "ideal", which makes every cost zero.

    With none, or with a file that has no calibration of `raft`, the one that ships is taken, along
    with whatever the file has measured. Raises InputError if none ships.
    """
    if given == IDEAL:
        costs = {name: setting(0.0) for name in COMPONENTS}
        note = (
            "Every cost is zero: this is the protocol on these links, with no time for work. A "
            "watchdog restarts a replica at once."
        )
        return ChosenParameters(ParameterFile.of({table_name(raft): costs}), [note], ideal=True)
    file = ParameterFile.of({} if given is None else given).checked()
    observed = file.observed()
    if observed and observed.raft not in (None, raft):
        raise InputError(
            f"{file.path or 'The parameters'}: it observed {observed.raft}, not {raft}."
        )
    if file.knows(raft):
        return with_shipped_costs(file, raft)
    if others := implementations(file.tables):
        raise InputError(
            f"{file.path or 'The parameters'}: it was calibrated on {' and '.join(others)}, not on "
            f"{raft}. Leave it out to use the calibration that ships with raftlab."
        )
    if not (shipped := _shipped(raft)):
        raise InputError(
            f"No calibration of {raft} ships with raftlab. Run an experiment with it and give "
            "that run as --params, or give --params ideal."
        )
    note = (
        f"The costs of writes, elections and restarts are those that ship with raftlab for {raft}. "
        "They were measured elsewhere, with three replicas on one machine of two cores. To use "
        "your own, run an experiment and give it as --params."
    )
    return ChosenParameters(
        ParameterFile(_merged(shipped, file.tables), file.path), [note], shipped=True
    )


def with_shipped_costs(file: ParameterFile, raft: str) -> ChosenParameters:
    """A cost that the file's calibration of `raft` leaves out is the one that ships."""
    table, shipped = table_name(raft), _shipped(raft)
    own = file.tables.get(table, {})
    has_own_runs = bool(file.cases) or "write_cost" in own or f"{table}.settings" in file.tables
    left_alone = {*own, *OPTIONAL} if has_own_runs else own.keys()
    missing = {n: entry for n, entry in shipped.get(table, {}).items() if n not in left_alone}
    if not (missing and file.knows(raft)):
        return ChosenParameters(file, [])
    note = f"The costs that the parameters leave out are those that ship with raftlab for {raft}."
    if has_own_runs:
        return ChosenParameters(
            ParameterFile(file.tables | {table: own | missing}, file.path), [note]
        )
    # The writes are those of the shipped runs, so the settings and the record of those hold too.
    return ChosenParameters(
        ParameterFile(_merged(shipped, file.tables), file.path), [note], shipped=True
    )


def _shipped(raft: str) -> ParameterTables:
    path = SHIPPED / f"{raft}.toml"
    return read_parameters(path) if raft in built_in_names() and path.exists() else {}


def _merged(shipped: ParameterTables, own: ParameterTables) -> ParameterTables:
    tables = {name: dict(table) for name, table in shipped.items()}
    for name, table in own.items():
        merged = tables.setdefault(name, {})
        merged |= {k: v for k, v in table.items() if k not in merged or not is_placeholder(v)}
    return tables
