"""What raftlab reads and stores, and the small helpers that all its packages share.

`formats` defines the files that raftlab writes. The modules at the top handle durations, zones,
settings files, errors and file access.
"""

from typing import TYPE_CHECKING

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.lazy import lazily

if TYPE_CHECKING:
    from raftlab_records.formats.parameters import read_parameters
    from raftlab_records.formats.rows import Fault, Link, Read, Repair, Role, Write

__all__ = [
    "Fault",
    "InputError",
    "Link",
    "RaftlabError",
    "Read",
    "Repair",
    "Role",
    "Write",
    "read_parameters",
]

__getattr__ = lazily(
    __name__,
    {
        "raftlab_records.formats.parameters": ["read_parameters"],
        "raftlab_records.formats.rows": ["Fault", "Link", "Read", "Repair", "Role", "Write"],
    },
)
