"""What a forecast says of its inputs: a warning if the user can act on it, and otherwise a note."""

from collections.abc import Container, Iterable

from raftlab_fitting.parameter_file.sources import ChosenParameters, parameters_for
from raftlab_fitting.parameter_file.words import all_in_words
from raftlab_model.calibrated.cluster import Cluster


def warnings_on(source: ChosenParameters, cluster: Cluster, used: Container[str]) -> list[str]:
    """Nobody can take an observation or the calibration that ships again, so those have notes."""
    observed = source.file.observed()
    noted = list(observed.notes if observed else ())
    found = [each for each in source.warnings(cluster, used) if each not in noted]
    if found and source.shipped:
        shipped = parameters_for(cluster.raft, None).file.warnings(cluster.raft, used)
        return [each for each in found if each not in shipped]
    return found


def notes_on(source: ChosenParameters, assumed: Iterable[str]) -> list[str]:
    """What its observation could not show, and which of the `assumed` parameters it rests on."""
    observed = source.file.observed()
    # The forecast has a note of its own on how it takes pre-vote.
    notes = [each for each in observed.notes if "pre-vote" not in each] if observed else []
    if names := all_in_words(sorted(assumed)):
        notes.append(f"Assumed, not measured: {names}.")
    return notes
