"""A design's timers in the form that its system takes them."""

import math

from raftlab_fitting.planning.timers import Timers
from raftlab_model.calibrated.cluster import Cluster
from raftlab_records.systems import pysyncobj_settings

_DETECTOR_KEYS = {
    "heartbeat_interval": "failure-detector.heartbeat-interval",
    "acceptable_heartbeat_pause": "failure-detector.acceptable-heartbeat-pause",
    "min_std_deviation": "failure-detector.min-std-deviation",
    "threshold": "failure-detector.threshold",
    "reaper_interval": "unreachable-nodes-reaper-interval",
}
# It asks for the live timer before each step, since a step from a wrong guess would cut the timer
# or be refused. The parentheses keep `exit` from closing the shell that it is pasted into.
_OVSDB_SCRIPT = """\
# A new cluster: ovsdb-tool --election-timer=TIMER create-cluster ...
# A running one: on its leader, set DB to the name of the database and
# CONTROL_SOCKET to the absolute path of the .ctl file, and run this.
# ovsdb takes one change at a time, and at most doubles its timer in each.
(
  ask() { ovs-appctl -t "${CONTROL_SOCKET:?}" "$@"; }
  while :; do
    report=$(ask cluster/status "${DB:?}") || exit
    now=$(echo "$report" | sed -n 's/^Election timer: //p')
    case $now in TIMER) break ;; *changing*) sleep 0.1; continue ;; esac
    next=$((2 * now < TIMER ? 2 * now : TIMER))
    ask cluster/change-election-timer "$DB" $next || exit
  done
)"""


def system_settings(cluster: Cluster, timers: Timers, turn_on_pre_vote: bool = False) -> str:
    """Lines to copy, with comments that say where they go."""
    if cluster.raft == "etcd":
        lines = _of_etcd(timers, turn_on_pre_vote)
    elif cluster.raft == "ovsdb":
        lines = [_OVSDB_SCRIPT.replace("TIMER", f"{timers.low:.0f}")]
    elif cluster.raft == "opendaylight":
        lines = _of_opendaylight(timers)
    elif cluster.raft in ("pysyncobj", "karaf"):
        lines = _of_pysyncobj(timers)
    else:
        lines = [
            f"# Election timeout {timers.low:g} to {timers.high:g} ms, "
            f"heartbeat {timers.heartbeat:g} ms"
        ]
    return "\n".join(lines)


def _of_etcd(timers: Timers, turn_on_pre_vote: bool) -> list[str]:
    flags = f"--election-timeout={timers.low:.0f} --heartbeat-interval={timers.heartbeat:.0f}"
    return [
        "# Flags for every member. Restart one at a time, and while their timers",
        "# differ, let one with the shorter heartbeat lead: etcdctl move-leader",
        f"{flags} --pre-vote=true" if turn_on_pre_vote else flags,
    ]


def _of_pysyncobj(timers: Timers) -> list[str]:
    def literal(value: object) -> str:
        if isinstance(value, float):
            return 'float("inf")' if math.isinf(value) else f"{value:.12g}"
        return repr(value)

    settings = pysyncobj_settings(timers.low, timers.high, timers.heartbeat)
    return [
        "# For every member, beside your other arguments. The prediction needs them all.",
        "SyncObjConf(",
        *(f"    {name}={literal(value)}," for name, value in settings.items()),
        ")",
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
    else:
        lines.append("# The failure detector must be no quicker than as shipped.")
    return lines
