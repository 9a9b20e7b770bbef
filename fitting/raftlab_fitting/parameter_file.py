"""Parameters given as a file or as tables. Errors in them name the file that they came from."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from raftlab_model.calibrated.stored import Calibrated, implementations, read_calibrated
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.errors import InputError
from raftlab_records.formats.parameters import ParameterTables, parameter_path, read_parameters

ORIGIN = "calibration"
"""The table that names the cases which went into the fit."""

GivenParameters: TypeAlias = ParameterTables | str | os.PathLike[str]


@dataclass(frozen=True)
class ParameterFile:
    tables: ParameterTables
    path: Path | None

    @classmethod
    def of(cls, given: GivenParameters) -> "ParameterFile":
        if isinstance(given, dict):
            return cls(given, None)
        path = parameter_path(given)
        if path != Path(given) and not path.exists():
            raise InputError(f"{path}: there is no such file. Make it with `raftlab fit {given}`.")
        return cls(read_parameters(path), path)

    @property
    def cases(self) -> list[str]:
        """The identities of the cases that the parameters were fitted on."""
        entry = self.tables.get(ORIGIN, {}).get("cases")
        return list(map(str, entry.value)) if entry and isinstance(entry.value, tuple) else []

    def paper(self) -> PaperParameters:
        with self._errors_name_the_file("paper."):
            return PaperParameters.from_table(self.tables.get("paper", {}))

    def calibrated(self, raft: str | None) -> Calibrated:
        with self._errors_name_the_file():
            return read_calibrated(self.tables, raft)

    def knows(self, raft: str) -> bool:
        return raft.replace(".", "_") in implementations(self.tables)

    def assumed_rates(self, watchdog: bool) -> list[str]:
        """The failure rates and repair times behind an availability that were not measured."""
        names = ["hardware_mttf", "process_mttf", "bundle_mttf", "hardware_repair"]
        names += [f"{'watchdog_' * watchdog}{kind}_repair" for kind in ("process", "bundle")]
        table = self.tables.get("paper", {})
        return [name for name in names if name not in table or table[name].source == "assumed"]

    @contextmanager
    def _errors_name_the_file(self, table: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path or 'The parameters'}: {table}{error}") from None
