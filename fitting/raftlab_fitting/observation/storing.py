"""Enters an observation into a parameter file."""

import os
from collections.abc import Callable
from pathlib import Path

from raftlab_records.errors import InputError, prefixed
from raftlab_records.formats.observed import (
    EVERY_MEMBER,
    OBSERVED,
    Observed,
    add_stalls,
    read_observed,
    with_observed,
)
from raftlab_records.formats.parameter_editing import ParameterDocument, editing
from raftlab_records.formats.parameters import parameter_path

_STATED = ("election_timeout", "heartbeat", "pre_vote", "version", "writes_per_s")


def check_destination(out: Path) -> None:
    """Raises InputError if an observation could not be saved there."""
    file = parameter_path(out)
    folder = next(each for each in file.resolve().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--out: cannot write in {folder}.")
    _earlier_observation(ParameterDocument(file))


def save_observation(observed: Observed, out: Path, warn: Callable[[str], None]) -> None:
    """Replaces an earlier observation, except for what logs gave and what the user wrote."""
    seen = {member.name: {each.cause for each in member.stalls} for member in observed.members}
    with editing(parameter_path(out)) as document:
        for member in _earlier_observation(document).members:
            for stalls in member.stalls:
                from_a_log = stalls.cause == "pause" or not member.sync_bins
                if from_a_log and stalls.cause not in seen.get(member.name, ()):
                    observed = add_stalls(observed, stalls, member.name)
                    if member.name not in (EVERY_MEMBER, *seen):
                        warn(f"{member.name} has stalls in {out}, but was not observed.")
        tables = with_observed(document.tables, observed)
        earlier = document.tables.get(OBSERVED, {})
        # In a file without checksums, only a bare value is surely the user's.
        has_checksums = any(document.is_ours(OBSERVED, name) for name in earlier)
        for name, entry in earlier.items():
            if entry == tables[OBSERVED].get(name):
                document.adopt(OBSERVED, name)
            by_hand = has_checksums or entry.source == "assumed"
            if name in _STATED and by_hand and not document.is_ours(OBSERVED, name):
                tables[OBSERVED].setdefault(name, entry)
        document.save(tables)


def _earlier_observation(document: ParameterDocument) -> Observed:
    with prefixed(f"{document.path}: "):
        earlier = read_observed(document.tables) or Observed()
    if earlier.raft not in (None, "etcd"):
        raise InputError(
            f"--out: {document.path} holds an observation of {earlier.raft}, not of etcd."
        )
    return earlier
