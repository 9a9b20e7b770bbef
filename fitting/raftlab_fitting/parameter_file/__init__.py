"""A parameter file as `plan` and `compare` see it: its values, and how far to trust them.

`file` holds `ParameterFile`. `provenance` stores what the calibration's runs said about themselves,
and `logged_downtime` an incident log's own time without a majority.
"""

from raftlab_fitting.parameter_file.file import GivenParameters, ParameterFile
from raftlab_fitting.parameter_file.logged_downtime import LoggedDowntime
from raftlab_fitting.parameter_file.provenance import ORIGIN, Provenance

__all__ = ["ORIGIN", "GivenParameters", "LoggedDowntime", "ParameterFile", "Provenance"]
