"""Keeps the watchdogs of one cluster from restarting two members at once, with no channel between.

A member that still runs may be voting, however hung it looks. It is restarted at once only if it
does not serve while all the others do, which cannot hold for two members. Any other restart waits
for the member's turn. The turns follow the wall clock.
"""

import math

from raftlab_records.durations import format_duration
from raftlab_watchdog.observation import RollCall
from raftlab_watchdog.settings import Membership

# A restart begins early in a turn, which leaves the rest for the stop, the boot and clock errors.
OPENING_SHARE = 0.1


class Turns:
    def __init__(self, cluster: Membership) -> None:
        self._members = len(cluster.urls)
        self._limit, self._turn = cluster.limit, cluster.turn
        self._asked_alike = cluster.asked_alike
        self.longest_poll = self._turn * OPENING_SHARE / 3  # so that no opening is missed
        self.forget()

    def forget(self) -> None:
        self._last: RollCall | None = None
        self._last_at = self._idle_since = -math.inf
        self._spare_since: float | None = None  # the others all serve, and are a majority

    def on_roll_call(self, now: float, call: RollCall) -> None:
        if call.serves or self._last is None:
            self._idle_since = now
        if call.peers_serving < self._members - 1 or call.peers_serving <= self._members // 2:
            self._spare_since = None
        elif self._spare_since is None:
            self._spare_since = now
        self._last, self._last_at = call, now

    def allow_restart(self, now: float, *, url_is_proven: bool) -> bool:
        idle = self._last_at - self._idle_since if self._last else 0.0
        spare = self._spare_since is not None and self._last_at - self._spare_since >= self._limit
        if spare and self._fails_alone(url_is_proven) and idle >= self._limit:
            return True
        # After a whole turn, a peer that was restarted while this member served is back.
        return (spare or idle >= self._turn) and self._is_open(now)

    def why_wait(self, *, url_is_proven: bool) -> str:
        """What to tell a person; "" while the restart only waits for more roll calls."""
        call = self._last
        if call is None or self._fails_alone(url_is_proven):
            return ""
        if call.serves and self._spare_since is None:
            reason = "it still serves, and its cluster may need it"
        elif call.place is None:
            reason = "it has no turn until every member's name resolves"
        else:
            every = format_duration(self._members * self._turn)
            number = f"number {call.place + 1} of {self._members}"
            reason = f"it waits for its turn, {number} in every {every}"
        return f"{reason} ({call.absence})" if call.absence else reason

    def _fails_alone(self, url_is_proven: bool) -> bool:
        """With a wrong URL, or one unlike its peers', each member would seem the one that fails."""
        if self._last is None or self._last.serves or self._spare_since is None:
            return False
        return url_is_proven and self._asked_alike

    def _is_open(self, now: float) -> bool:
        assert self._last is not None
        number, into = divmod(self._last.wall_ms + now - self._last_at, self._turn)
        return number % self._members == self._last.place and into < self._turn * OPENING_SHARE
