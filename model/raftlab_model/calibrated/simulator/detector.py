"""A failure detector, as in OpenDaylight. It sends no messages: faults set when it suspects."""

from raftlab_model.calibrated.simulator import network
from raftlab_model.calibrated.simulator.chance import uniform
from raftlab_model.calibrated.simulator.state import DOWN, NEVER, NONE, Replica, World

_PATIENCE = 18  # timeouts, after which OpenDaylight stands whatever its detector says


def reset(w: World, r: Replica) -> None:
    r.detector.heard_leader_at = 0.0
    for peer in range(w.group.size):
        r.detector.suspects_at[peer] = NEVER


def forbids_election(w: World, r: Replica) -> bool:
    """Whether the leader still seems to be reachable, or no one does."""
    suspects_at = r.detector.suspects_at
    patient = w.now - r.detector.heard_leader_at < _PATIENCE * w.group.election_min
    if r.leader != NONE and w.now < suspects_at[r.leader] and patient:
        return True
    for peer in range(w.group.size):  # noqa: SIM110 - numba has no generator expressions
        if peer != r.id and w.now < suspects_at[peer]:
            return False
    return True


def update(w: World) -> None:
    """After a fault or a repair: each replica comes to suspect the peers that do not answer it."""
    if not w.profile.detector_ms:
        return
    for number in range(w.group.size):
        r = w.replicas[number]
        for other in range(w.group.size):
            peer = w.replicas[other]
            runs = peer.role != DOWN and not peer.process.paused
            if other == number or (runs and network.are_linked(r, peer)):
                r.detector.suspects_at[other] = NEVER
            elif r.detector.suspects_at[other] == NEVER:
                r.detector.suspects_at[other] = _suspected_at(w, peer.process.fault)


def _suspected_at(w: World, kind: int) -> float:
    if kind != NONE and w.plan.effects[kind].graceful:  # it tells the cluster that it leaves
        return w.now
    last_sign = w.now - uniform(w) * w.profile.detector_period_ms
    return last_sign + w.profile.detector_ms + uniform(w) * w.profile.detector_check_ms
