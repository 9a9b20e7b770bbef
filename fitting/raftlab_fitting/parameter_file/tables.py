"""The tables that a parameter file may have. A misspelt one would leave a default in force."""

import re

from raftlab_fitting.parameter_file.logged_downtime import INCIDENTS
from raftlab_fitting.parameter_file.provenance import ORIGIN
from raftlab_model.calibrated.in_service import TRACE
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import CRASHES
from raftlab_records.formats.observed import OBSERVED
from raftlab_records.formats.parameters import ParameterTables

ZONES = "zones"
"""The table with the mean time to failure of a whole zone, and the mean time of its repair."""
ZONE_KEYS = ("mttf", "repair")

# Each with its keys, unless the code that reads it checks them.
TABLES: dict[str, tuple[str, ...] | None] = {
    ORIGIN: None,
    "paper": None,
    "calibrated": (),
    "calibrated.RAFT": None,
    "calibrated.RAFT.settings": None,
    "calibrated.RAFT.profile": None,
    OBSERVED: None,
    ZONES: ZONE_KEYS,
    TRACE: tuple(f"{kind}_repair" for kind in CRASHES),
    INCIDENTS: ("replicas", "observed", "without_majority", "majority_losses"),
}


def refuse_unread(tables: ParameterTables) -> None:
    """Raises InputError for a table or a key that no prediction would read."""
    for table, entries in tables.items():
        name = re.sub(r"^calibrated\.[^.]+", "calibrated.RAFT", table)
        name = OBSERVED if name.startswith(f"{OBSERVED}.") else name
        if name not in TABLES:
            raise InputError(f"[{table}]: unknown table. {choices(name.lower(), TABLES)}")
        if (keys := TABLES[name]) is not None:
            for key in entries.keys() - keys:
                hint = choices(key, keys) if keys else "It belongs under [calibrated.RAFT]."
                raise InputError(f"{table}.{key}: unknown key. {hint}")
