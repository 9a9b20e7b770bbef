"""Keeps the watchdogs of one cluster from restarting a majority at once, with no channel between.

A member that still runs may be voting, however hung it looks. It is restarted at once only if it
does not serve while the others serve as a majority, which cannot hold for a majority of members.
Any other restart waits for the member's turn. The turns follow the wall clock.
"""

import math

from raftlab_records.durations import format_duration
from raftlab_watchdog.observation import RollCall
from raftlab_watchdog.settings import ServingSettings

# A restart begins early in a turn, which leaves the rest for the stop, the boot and clock errors.
_OPENING_SHARE = 0.1


class Turns:
    def __init__(self, settings: ServingSettings) -> None:
        self._members = len(settings.peers or []) + 1
        self._limit, self._turn = settings.limit, settings.turn
        self.longest_poll = self._turn * _OPENING_SHARE / 3  # so that no opening is missed
        self.forget()

    def forget(self) -> None:
        self._last: RollCall | None = None
        self._last_at = self._idle_since = -math.inf
        self._spare_since: float | None = None  # the others are a majority without this member

    def on_roll_call(self, now: float, call: RollCall) -> None:
        if call.serves or self._last is None:
            self._idle_since = now
        if call.peers_serving <= self._members // 2:
            self._spare_since = None
        elif self._spare_since is None:
            self._spare_since = now
        self._last, self._last_at = call, now

    def allow_restart(self, now: float, *, url_is_proven: bool) -> bool:
        """With a wrong URL of its own, every member would seem to be the one that fails."""
        idle = self._last_at - self._idle_since if self._last else 0.0
        spare = self._spare_since is not None and self._last_at - self._spare_since >= self._limit
        if spare and url_is_proven and idle >= self._limit:
            return True
        # After a whole turn, a peer that was restarted while this member served is back.
        return (spare or idle >= self._turn) and self._is_open(now)

    def why_wait(self, *, url_is_proven: bool) -> str:
        """What to tell a person; "" while the restart only waits for more roll calls."""
        call, spare = self._last, self._spare_since is not None
        if call is None or (spare and url_is_proven and not call.serves):
            return ""
        if call.serves and not spare:
            return "it still serves, and the others may be no majority without it"
        every = format_duration(self._members * self._turn)
        return f"it waits for its turn, number {call.place + 1} of {self._members} in every {every}"

    def _is_open(self, now: float) -> bool:
        assert self._last is not None
        number, into = divmod(self._last.wall_ms + now - self._last_at, self._turn)
        return number % self._members == self._last.place and into < self._turn * _OPENING_SHARE
