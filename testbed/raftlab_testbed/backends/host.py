"""A host as the runner sees it: a daemon to call, a clock to convert, and a power switch."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_records.machine import now_ms
from raftlab_testbed.backends.remote_clock import RemoteClock
from raftlab_testbed.common.channel import Caller, ChannelLostError, Listener, Stream
from raftlab_testbed.common.clock import Moment

ECHO_PORT = "echo"

_FIRST_READINGS = 40
_LATER_READINGS = 3
_READING_PERIOD_SECONDS = 2
_PULSE_MS = 1.0
_SILENCE_SECONDS = 0.1
_MAX_SILENCES = 300


class Host:
    """The daemon powers off and freezes its replica with signals.

    A backend that can do so from outside the host, as Docker can, overrides those methods.
    """

    def __init__(self, name: str, bind: str, stream: Stream, *, own_clock: bool = False) -> None:
        self.name = name
        self.bind = bind
        self.ports: dict[str, int] = {}
        self.listener: Listener | None = None
        self.silenced = False  # off or frozen from outside: the daemon cannot answer
        self._own_clock = own_clock
        self._clock: RemoteClock | None = None  # None: it reads the same clock as we do
        self._pulses: list[float] = []
        self._pulsed = threading.Event()
        self._switching = threading.Lock()
        self._closed = threading.Event()
        self._caller = Caller(name, stream, self._on_event)

    def address(self, port: str) -> str:
        return f"{self.bind}:{self.ports[port]}"

    def call(self, operation: str, seconds: float = 30, /, **arguments: Any) -> Any:
        return self._caller.call(operation, seconds, **arguments)

    def reserve_ports(self, names: Iterable[str]) -> None:
        """Choose the replica's ports, and that of the echo."""
        self.ports = self.call("reserve_ports", address=self.bind, names=[*names, ECHO_PORT])

    def act(self, action: str, **arguments: Any) -> Moment:
        """Have the daemon do something to its replica, and say when it took effect."""
        at_ms, error_ms = self.call("act", action=action, **arguments)
        return self.moment(at_ms, error_ms)

    def flush(self) -> None:
        """Receive what the host has logged. A stopped host sent it all before it stopped."""
        with self._switching:
            if not self.silenced:
                self.call("flush")

    def close(self) -> None:
        self._closed.set()
        self._caller.close()

    @property
    def offset_ms(self) -> float:
        return self._clock.offset_ms if self._clock else 0.0

    @property
    def clock_error_ms(self) -> float:
        return self._clock.error_ms if self._clock else 0.0

    def runner_ms(self, host_ms: float) -> float:
        return host_ms - self.offset_ms

    def moment(self, host_ms: float, error_ms: float = 0.0) -> Moment:
        return Moment(self.runner_ms(host_ms), error_ms + self.clock_error_ms)

    def measure_clock(self) -> None:
        """Find the host's clock offset, at the start and after each boot, and keep tracking it.

        After a boot we take only a few readings, since they delay a restart that is being timed.
        """
        clock = RemoteClock(lambda: self.call("clock", 90))
        clock.take_readings(2)
        # A container may turn out to be in a virtual machine.
        if self._own_clock or abs(clock.offset_ms) > clock.error_ms:
            clock.take_readings(_LATER_READINGS if self.silenced else _FIRST_READINGS)
            self._clock = clock
            threading.Thread(target=self._follow, args=(clock,), daemon=True).start()
        self.silenced = False

    def sync(self) -> None:
        """Put the replica's files on the disk, if this host can lose its power."""

    def power_off(self) -> Moment:
        return self.act("power_off")

    def power_on(self) -> bool:
        """Returns True if a new daemon was started, which has to be configured again."""
        return False

    def freeze(self) -> Moment:
        return self.act("freeze")

    def thaw(self) -> Moment:
        return self.act("thaw")

    def reconnect(self, stream: Stream) -> None:
        self._caller.close()
        self._caller = Caller(self.name, stream, self._on_event)

    def silence(self, action: Callable[[], object]) -> Moment:
        """Run an action that kills or freezes the host from outside, and date its effect.

        Such a call returns long after it has worked. So the daemon sends a pulse (its time) every
        millisecond, and the last pulse dates the effect. The error is the longest gap between two.
        """
        self._pulses = []
        with self._switching:
            self.silenced = True
        self.call("pulse", on=True)
        action()
        for _ in range(_MAX_SILENCES):
            self._pulsed.clear()
            if not self._pulsed.wait(_SILENCE_SECONDS):  # the last may still be on their way
                gaps = (later - pulse for pulse, later in itertools.pairwise(self._pulses))
                return self.moment(self._pulses[-1], max(gaps, default=_PULSE_MS))
            self._closed.wait(_SILENCE_SECONDS)
        raise RaftlabError(f"{self.name} still runs, half a minute after it was to be stopped.")

    def revive(self, action: Callable[[], object]) -> Moment:
        """Run an action that thaws the host from outside. The first pulse after it dates it."""
        began_ms = now_ms()
        action()
        self.call("pulse", on=False)
        self.silenced = False
        # A pulse that was stamped just before the freeze may arrive only now.
        since = (at_ms for at_ms in map(self.runner_ms, self._pulses) if at_ms > began_ms)
        return Moment(next(since, now_ms()), _PULSE_MS + self.clock_error_ms)

    def _follow(self, clock: RemoteClock) -> None:
        while not self._closed.wait(_READING_PERIOD_SECONDS) and self._clock is clock:
            with self._switching, contextlib.suppress(ChannelLostError):
                if not self.silenced:
                    clock.take_readings(_LATER_READINGS)

    def _on_event(self, event: str, data: Any) -> None:
        if event == "pulse":
            self._pulses.append(data)
            self._pulsed.set()
        elif self.listener:
            self.listener(event, data)
