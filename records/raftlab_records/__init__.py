"""What raftlab reads and stores: durations, settings, run directories, and its errors."""

from typing import TYPE_CHECKING

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.lazy import lazily

if TYPE_CHECKING:
    from raftlab_records.formats.parameters import read_parameters
    from raftlab_records.formats.rows import Fault, Link, Repair, Role, Write

__all__ = [
    "Fault",
    "InputError",
    "Link",
    "RaftlabError",
    "Repair",
    "Role",
    "Write",
    "read_parameters",
]

__getattr__ = lazily(
    __name__,
    {
        "raftlab_records.formats.parameters": ["read_parameters"],
        "raftlab_records.formats.rows": ["Fault", "Link", "Repair", "Role", "Write"],
    },
)
