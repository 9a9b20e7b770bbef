"""What parameters were measured under and what contradicts them: what they can vouch for."""

from dataclasses import dataclass

from raftlab_fitting.parameter_file.provenance import Provenance


@dataclass(frozen=True)
class Scope:
    """Each tuple has the values that the calibration's cases had."""

    record: Provenance  # with what its own outages say of its model
    value_bytes: tuple[int, ...] = ()  # empty if the cost of a write was typed in
    write_gaps_ms: tuple[float, ...] = ()  # zero for writes back to back
    clients: tuple[int, ...] = ()
    had_loss: bool = False
    fail_together: bool = False  # an incident log refutes that replicas fail independently
    unexplained_elections: bool = False  # the observed cluster had more than the model gives it
