"""A case's predicted downtime, always with its interval."""

from raftlab import wording
from raftlab_fitting.results import CaseAvailability, Model


def downtime_of(entry: CaseAvailability, model: Model = "calibrated") -> str:
    """In a year. A stored comparison that has no interval gives no figure."""
    return wording.downtime_range(entry.unavailability.get(model), entry.intervals.get(model))


def nines_of(entry: CaseAvailability, model: Model) -> str:
    """Those of the interval's bad end; empty if it has none to speak of."""
    _, most = entry.intervals.get(model, (0, 0))
    return f"≥ {wording.nines(most)} nines" if 0 < most < 0.5 else ""
