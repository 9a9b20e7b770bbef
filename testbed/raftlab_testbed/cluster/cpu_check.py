"""Flags a case in which a host did not get the CPU when it needed it."""

from raftlab_testbed.cluster.live import LiveCluster

_LATE_SHARE = 0.1
_STOLEN_SHARE = 0.05
_MIN_STOLEN_S = 0.1  # the kernel counts in hundredths


def cpu_flags(cluster: LiveCluster, during: str) -> list[str]:
    """A flag if, since the last call, a host's timers fired late or its CPU was taken away."""
    late, stalled, stolen = {}, {}, []
    for name, host in cluster.hosts.items():
        counts = host.call("lateness")
        if counts["late"] > max(3, _LATE_SHARE * counts["wakeups"]):
            late[name] = counts["late"] / counts["wakeups"]
        if counts["worst_ms"] > cluster.point.timers.election_min_ms / 2:
            stalled[name] = counts["worst_ms"]
        wanted_s = counts["worked_s"] + counts["stolen_s"]
        if counts["stolen_s"] > max(_MIN_STOLEN_S, _STOLEN_SHARE * wanted_s):
            stolen.append(counts["stolen_s"] / wanted_s)
    signs = [f"the hypervisor withheld {max(stolen):.0%} of it"] if stolen else []
    if late:
        signs.append(f"up to {max(late.values()):.0%} of timers fired late on {', '.join(late)}")
    if stalled:
        signs.append(f"{', '.join(stalled)} stalled for up to {max(stalled.values()):.0f} ms")
    return [f"The host was starved of CPU during {during}: {'; '.join(signs)}."] if signs else []
