"""A replica's disk. Whatever is written while one sync runs shares the next."""

from raftlab_model.calibrated.simulator import events, kinds, log
from raftlab_model.calibrated.simulator.chance import draw, uniform
from raftlab_model.calibrated.simulator.state import KEPT_SYNCS, LONG_AGO, Replica, World


def reset(w: World, r: Replica) -> None:
    disk = r.disk
    disk.sync_starts_at = disk.held_from = disk.held_until = LONG_AGO
    disk.synced_at = disk.store_free_at = disk.applied_at = disk.next_stall = 0.0
    disk.store_commit_at = uniform(w) * w.profile.store_commit_ms
    _store(r)


def persist(w: World, r: Replica) -> None:
    """Sync r's term, vote and log. They are on the disk at `r.disk.synced_at`."""
    if not w.profile.syncs:
        return
    if r.disk.sync_starts_at < w.now:
        _add_sync(w, r)
    _store(r)
    if w.method.tracing:
        events.trace(w, kinds.SYNCED, r)


def _store(r: Replica) -> None:
    """Put r's term, vote and log into its last sync."""
    sync = r.disk.syncs[r.disk.last_sync]
    sync.ends_at = r.disk.synced_at
    sync.term = r.term
    sync.voted_for = r.voted_for
    sync.last_index = r.log.last_index
    sync.reign = r.log.reign


def lose_unsynced(w: World, r: Replica) -> None:
    """A power cut. A system that never syncs is back where it was when the trial began."""
    while r.disk.syncs[r.disk.last_sync].ends_at > w.now:
        r.disk.last_sync = (r.disk.last_sync - 1) % KEPT_SYNCS
    sync = r.disk.syncs[r.disk.last_sync]
    r.term = sync.term
    r.voted_for = sync.voted_for
    shared = log.common_length(w, r, sync.reign, sync.last_index)
    log.replace_log(w, r, sync.reign, sync.last_index, shared)
    r.disk.synced_at = sync.ends_at
    r.disk.sync_starts_at = LONG_AGO


def _add_sync(w: World, r: Replica) -> None:
    disk = r.disk
    disk.last_sync = (disk.last_sync + 1) % KEPT_SYNCS
    disk.sync_starts_at = max(w.now, disk.synced_at)
    if disk.next_stall:
        disk.held_from = disk.sync_starts_at
        r.process.repair_at = disk.held_until = disk.held_from + disk.next_stall
        disk.next_stall = 0.0
        events.post(w, kinds.REPAIR, r.id, disk.held_until)
    disk.synced_at = _end_of_sync(w, r, disk.sync_starts_at)
    if w.profile.sync_blocks and disk.synced_at > w.now:
        r.process.busy_since = w.now
        r.process.busy_until = disk.synced_at
        events.post(w, kinds.WAKE, r.id, disk.synced_at)


def durable_at(w: World, r: Replica) -> float:
    """When r may send what rests on its stored state."""
    return max(w.now, r.disk.synced_at)


def apply_entries(w: World, r: Replica) -> float:
    """When r's state machine has applied what is committed now.

    A store such as etcd's commits once a period if it has anything new, and applies nothing during
    the two syncs that this takes.
    """
    disk, period = r.disk, w.profile.store_commit_ms
    if period and w.now >= disk.store_commit_at:
        if disk.applied_at >= disk.store_commit_at - period:
            disk.store_free_at = _end_of_sync(w, r, _end_of_sync(w, r, disk.store_commit_at))
            disk.store_commit_at = disk.store_free_at
        disk.store_commit_at += period * (1 + int(max(0.0, w.now - disk.store_commit_at) / period))
    disk.applied_at = max(w.now, disk.store_free_at)
    return disk.applied_at


def _end_of_sync(w: World, r: Replica, start: float) -> float:
    if r.disk.held_from <= start < r.disk.held_until:
        start = r.disk.held_until
    return start + w.costs.added_to_sync + draw(w, w.costs.sync)
