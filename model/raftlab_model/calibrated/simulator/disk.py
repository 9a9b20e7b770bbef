"""A replica's disk. Whatever is written while one sync runs shares the next."""

from raftlab_model.calibrated.simulator.chance import draw
from raftlab_model.calibrated.simulator.events import post
from raftlab_model.calibrated.simulator.state import REPAIR, WAKE, Replica, World


def persist(w: World, r: Replica) -> None:
    """Sync r's term, vote and log. They are on the disk at `r.synced_at`."""
    if not w.profile.syncs or r.sync_starts_at >= w.now:
        return
    r.sync_starts_at = max(w.now, r.synced_at)
    if r.slow_sync:
        r.held_from = r.sync_starts_at
        r.repair_at = r.held_until = r.held_from + r.slow_sync
        r.slow_sync = 0.0
        post(w, REPAIR, r.id, r.repair_at)
    r.synced_at = _end_of_sync(w, r, r.sync_starts_at)
    if w.profile.sync_blocks and r.synced_at > w.now:
        r.busy_since = w.now
        r.busy_until = r.synced_at
        post(w, WAKE, r.id, r.busy_until)


def durable_at(w: World, r: Replica) -> float:
    """When r may send what rests on its stored state."""
    return max(w.now, r.synced_at)


def apply_entries(w: World, r: Replica) -> float:
    """When r's state machine has applied what is committed now, after any commit of its store."""
    period = w.profile.store_commit_ms
    if period and w.now >= r.store_commit_at:
        if r.applied_at >= r.store_commit_at - period:  # with nothing new, it does not sync
            r.store_free_at = _end_of_sync(w, r, _end_of_sync(w, r, r.store_commit_at))
            r.store_commit_at = r.store_free_at
        r.store_commit_at += period * (1 + int(max(0.0, w.now - r.store_commit_at) / period))
    r.applied_at = max(w.now, r.store_free_at)
    return r.applied_at


def _end_of_sync(w: World, r: Replica, start: float) -> float:
    if r.held_from <= start < r.held_until:
        start = r.held_until
    return start + w.sync_added + draw(w, w.sync_time)
