"""Whether the replicas' disks were as slow as the experiment asked, and whether they are full."""

import contextlib

from raftlab_records.errors import RaftlabError
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.disk.holder import SyncCounts

_MAX_LATE_SHARE = 0.1
_FULL_BYTES = 64 * 2**20  # etcd reserves this much for each file of its log
_ASKING_SECONDS = 2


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


def lack_of_space(cluster: LiveCluster) -> str:
    """A likely cause of a broken case, which a replica on a full disk cannot log; or ""."""
    full = []
    for name in cluster.point.replicas:
        if (host := cluster.hosts.get(name)) and not host.silenced:
            with contextlib.suppress(RaftlabError):
                if (free := host.call("free_bytes", _ASKING_SECONDS)) < _FULL_BYTES:
                    full.append(f"{name} ({free / 1e6:.0f} MB free)")
    return f"There is little or no space left on the disk of {', '.join(full)}." if full else ""
