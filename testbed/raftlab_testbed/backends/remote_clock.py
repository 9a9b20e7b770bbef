"""Another machine's monotonic clock, as an offset from ours with a bound on its error."""

from collections.abc import Callable

from raftlab_records.machine import now_ms

_DRIFT = 100e-6  # the most that two crystals are taken to differ


class RemoteClock:
    """The remote clock is read between our request and its reply, which bounds the offset.

    The bounds of all readings are intersected, and older ones widened for drift.
    """

    def __init__(self, read: Callable[[], float]) -> None:
        self._read = read
        self._bounds = (-float("inf"), float("inf"))
        self._read_ms = now_ms()

    def take_readings(self, count: int) -> None:
        for _ in range(count):
            asked_ms = now_ms()
            reading_ms = self._read()
            answered_ms = now_ms()
            drift_ms = _DRIFT * (answered_ms - self._read_ms)
            new = (reading_ms - answered_ms, reading_ms - asked_ms)
            low, high = (
                max(self._bounds[0] - drift_ms, new[0]),
                min(self._bounds[1] + drift_ms, new[1]),
            )
            self._bounds = (low, high) if low <= high else new  # it jumped: suspended, perhaps
            self._read_ms = answered_ms

    @property
    def offset_ms(self) -> float:
        """Its clock minus ours."""
        return sum(self._bounds) / 2

    @property
    def error_ms(self) -> float:
        low, high = self._bounds
        return (high - low) / 2 + _DRIFT * (now_ms() - self._read_ms)
