"""A design's timers in the form that its system takes them."""

from raftlab_fitting.planning.timers import Timers, default_timers
from raftlab_model.calibrated.cluster import Cluster

_DETECTOR_KEYS = {
    "heartbeat_interval": "failure-detector.heartbeat-interval",
    "acceptable_heartbeat_pause": "failure-detector.acceptable-heartbeat-pause",
    "min_std_deviation": "failure-detector.min-std-deviation",
    "threshold": "failure-detector.threshold",
    "reaper_interval": "unreachable-nodes-reaper-interval",
}


def system_settings(cluster: Cluster, timers: Timers, turn_on_pre_vote: bool = False) -> str:
    """Lines to copy, with comments that say where they go."""
    if cluster.raft == "etcd":
        lines = [
            "# Flags for every member",
            f"--election-timeout={timers.low:.0f} --heartbeat-interval={timers.heartbeat:.0f}"
            + " --pre-vote=true" * turn_on_pre_vote,
        ]
    elif cluster.raft == "ovsdb":
        lines = _of_ovsdb(round(timers.low), round(default_timers(cluster).low))
    elif cluster.raft == "opendaylight":
        lines = _of_opendaylight(timers)
    elif cluster.raft in ("pysyncobj", "karaf"):
        lines = [
            f"SyncObjConf(raftMinTimeout={timers.low / 1000:g}, "
            f"raftMaxTimeout={timers.high / 1000:g}, "
            f"appendEntriesPeriod={timers.heartbeat / 1000:g})"
        ]
    else:
        lines = [
            f"# Election timeout {timers.low:g} to {timers.high:g} ms, "
            f"heartbeat {timers.heartbeat:g} ms"
        ]
    return "\n".join(lines)


def _of_ovsdb(timer_ms: int, default_ms: int) -> list[str]:
    steps = [min(timer_ms, 2 * default_ms)]
    while steps[-1] < timer_ms:
        steps.append(min(timer_ms, 2 * steps[-1]))
    return [
        "# A new cluster",
        f"ovsdb-tool --election-timer={timer_ms} create-cluster DB_FILE SCHEMA LOCAL_ADDRESS",
        f"# A running one at {default_ms} ms, on its leader. A call can at most double the timer",
        *(f"ovs-appctl -t CONTROL_SOCKET cluster/change-election-timer DB {ms}" for ms in steps),
    ]


def _of_opendaylight(timers: Timers) -> list[str]:
    lines = [
        "# etc/org.opendaylight.controller.cluster.datastore.cfg",
        f"shard-heartbeat-interval-in-millis = {timers.heartbeat:.0f}",
        f"shard-election-timeout-factor = {timers.low / timers.heartbeat:.0f}",
    ]
    if timers.detector:
        lines.append("# configuration/initial/akka.conf or pekko.conf, under `cluster`")
        lines += [f"{_DETECTOR_KEYS[key]} = {value}" for key, value in timers.detector]
    return lines
