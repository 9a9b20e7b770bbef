"""Flags a case whose slow or stalled disk was not what the experiment asked for."""

from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.disk.holder import SyncCounts

_MAX_LATE_SHARE = 0.1


def take_counts(cluster: LiveCluster) -> dict[str, SyncCounts]:
    """Each replica's syncs since the last call, or since its host was last restarted."""
    held = cluster.point.replicas if cluster.point.holds_syncs else []
    return {
        name: SyncCounts(*cluster.hosts[name].call("act", action="take_sync_counts"))
        for name in held
    }


def flags_of(counts: dict[str, SyncCounts]) -> list[str]:
    flags = []
    if never := [name for name, count in counts.items() if not count.syncs]:
        flags.append(
            f"No sync was seen on {', '.join(never)}, so the slow or stalled disk had no effect "
            "there. Only fsync, fdatasync and msync are held."
        )
    syncs = sum(count.syncs for count in counts.values())
    late = sum(count.late for count in counts.values())
    if late > _MAX_LATE_SHARE * syncs:
        flags.append(
            f"{late:,} of {syncs:,} syncs were held for longer than was asked, since their hosts "
            "were short of CPU."
        )
    return flags
