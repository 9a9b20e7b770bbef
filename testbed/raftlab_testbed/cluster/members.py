"""Commands a replica that raftlab started, through the daemon on its host."""

import contextlib
from pathlib import Path

from raftlab_records.faults import FaultName, fault_kind
from raftlab_testbed.backends.child import last_lines
from raftlab_testbed.backends.host import ECHO_PORT, Host
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.common.channel import ChannelLostError
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.experiment.configuration import replica_configuration
from raftlab_testbed.experiment.point import Point
from raftlab_testbed.host.replica import AGENT_LOG, STOP_SECONDS, WATCHDOG_LOG
from raftlab_testbed.network.base import Network

_FAILED_STARTS = 8
_QUOTED_LINES = 16  # a wrong flag is often named above a usage text


class HostedMember:
    """A replica that we start, on a host with our daemon."""

    def __init__(
        self,
        host: Host,
        point: Point,
        network: Network,
        secrets: dict[str, str],
        recorder: CaseRecorder,
        logs: Path,
    ) -> None:
        self._host = host
        self._secrets = secrets
        self._recorder = recorder
        self._logs = logs
        self._configuration = replica_configuration(
            point, host.name, host.bind, host.ports, network.route
        )

    def start(self) -> None:
        self._configure()
        self._boot()

    def will_not_start(self) -> bool:
        crashes = self._recorder.detections(self._host.name)
        return crashes >= _FAILED_STARTS or bool(self._host.call("act", action="exited"))

    def fail(self, kind: FaultName) -> Moment:
        match kind:
            case "bundle":
                moment, hangs = self._host.call("act", action="stop_bundle")
                if hangs:
                    self._recorder.hanging_stops.add(self._host.name)
                return self._host.moment(*moment)
            case "process":
                return self._host.act("kill_process")
            case "hardware":
                return self._host.power_off()
            case "pause":
                return self._host.freeze()
            case "stop":
                return self._host.act("stop")
            case "replace":
                return self._host.act("power_off")
        raise NotImplementedError(f"A member cannot cause a {kind} fault.")

    def finish_stop(self) -> bool:
        return bool(self._host.call("act", STOP_SECONDS + 30, action="finish_stop"))

    def restart(self, kind: FaultName) -> None:
        if fault_kind(kind).replaces:
            self._host.call("act", 120, action="prepare_to_join")
        if fault_kind(kind).keeps_process:
            self._host.call("act", action="start_bundle")
            return
        if fault_kind(kind).ends_host and self._host.power_on():
            self._configure()
            self._host.call("flush")  # lines logged before the boot still use the old clock
            self._host.measure_clock()
        self._boot()

    def thaw(self) -> Moment:
        return self._host.thaw()

    def reboot(self, discard_state: bool) -> None:
        self._host.act("power_off")
        if discard_state:
            self._host.call("act", action="discard_state")
        self._boot()

    def cpu_ms(self) -> float | None:
        return float(self._host.call("act", action="cpu_ms"))

    def flush(self) -> None:
        self._host.flush()

    def log_tail(self) -> str:
        with contextlib.suppress(ChannelLostError):
            self.flush()
        for name in (AGENT_LOG, WATCHDOG_LOG):
            if (log := self._logs / f"{self._host.name}-{name}").exists():
                return f"The end of {log}:\n{last_lines(log, _QUOTED_LINES)}"
        return "It logged nothing."

    def _boot(self) -> None:
        self._host.call("act", 120, action="boot")

    def _configure(self) -> None:
        host = self._host
        host.call("set_secrets", secrets=self._secrets)
        host.call("serve_echo", bind=host.bind, port=host.ports[ECHO_PORT])
        offsets = dict(self._recorder.offsets[host.name])
        host.call("configure_replica", offsets=offsets, **self._configuration)
