"""A replica's disk. Whatever is written while one sync runs shares the next."""

from raftlab_model.calibrated.simulator import log
from raftlab_model.calibrated.simulator.chance import draw
from raftlab_model.calibrated.simulator.events import post, trace
from raftlab_model.calibrated.simulator.state import (
    KEPT_SYNCS,
    NEVER,
    REPAIR,
    SYNCED,
    WAKE,
    Replica,
    World,
)


def persist(w: World, r: Replica) -> None:
    """Sync r's term, vote and log. They are on the disk at `r.synced_at`."""
    if not w.profile.syncs:
        return
    if r.sync_starts_at < w.now:
        _add_sync(w, r)
    store(r)
    if w.tracing:
        row = trace(w, SYNCED, r.id, r.voted_for, r.term)
        row.left_at = r.synced_at
        row.index = r.last_index
        row.reign = r.reign


def store(r: Replica) -> None:
    """Put r's term, vote and log into its last sync."""
    sync = r.syncs[r.last_sync]
    sync.ends_at = r.synced_at
    sync.term = r.term
    sync.voted_for = r.voted_for
    sync.last_index = r.last_index
    sync.reign = r.reign


def lose_unsynced(w: World, r: Replica) -> None:
    """A power cut. A system that never syncs is back where it was when the trial began."""
    while r.syncs[r.last_sync].ends_at > w.now:
        r.last_sync = (r.last_sync - 1) % KEPT_SYNCS
    sync = r.syncs[r.last_sync]
    r.term = sync.term
    r.voted_for = sync.voted_for
    shared = log.common_length(w, r, sync.reign, sync.last_index)
    log.replace_log(w, r, sync.reign, sync.last_index, shared)
    r.synced_at = sync.ends_at
    r.sync_starts_at = -NEVER


def _add_sync(w: World, r: Replica) -> None:
    r.last_sync = (r.last_sync + 1) % KEPT_SYNCS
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
