"""Whether a controller that looks up also serves, and whether a restart could help if not."""

import math

from raftlab_records.durations import format_duration
from raftlab_watchdog.observation import Observation, Reach
from raftlab_watchdog.settings import Membership


class ServingRecord:
    """What the URLs of [serving] have answered, the controller's own and its peers'."""

    def __init__(self, limit: float, cluster: Membership | None) -> None:
        self._limit = limit
        self._has_peers = cluster is not None and cluster.has_peers
        self._alone = cluster is not None and not cluster.has_peers
        self._ever_served = False
        self._same_path = cluster is not None and cluster.asked_alike
        self.url_is_proven = False  # it has served, or a server answered the peers' path on it
        self.restarted = False  # for not serving
        self.forget()

    def forget(self) -> None:
        """Start the clocks anew, because the controller serves or is no longer up."""
        self.failing_since: float | None = None
        self._last = Observation(Reach.ANSWERED)
        self._last_at = -math.inf
        self.forget_peers()

    def forget_peers(self) -> None:
        # A cluster of one is its own majority.
        self._majority_since: float | None = -math.inf if self._alone else None

    def on_answer(self, now: float, seen: Observation) -> None:
        self.url_is_proven |= self._same_path and seen.reach is Reach.FAILING
        if seen.reach is Reach.ANSWERED:
            self._ever_served = self.url_is_proven = True
            self.forget()
            return
        self._last, self._last_at = seen, now
        if self.failing_since is None:
            self.failing_since = now

    def on_peers(self, now: float, one_serves: bool) -> None:
        if not one_serves:
            self.forget_peers()
        elif self._majority_since is None:
            self._majority_since = now

    def had_majority(self, now: float) -> bool:
        """Whether the cluster is known to have had a majority for the last `limit`."""
        return self._lasted(self._majority_since, now)

    def problem(self) -> str:
        """How it fails to serve, once that has lasted for `limit`; otherwise ""."""
        if not self._lasted(self.failing_since, self._last_at):
            return ""
        return f"not serving for {format_duration(self._limit)}: {self._last.detail}"

    def why_not_restart(self, *, launched: bool) -> str:
        """Why a restart is no answer to `problem`, or "" if it is."""
        if self._last.reach is Reach.REFUSED:
            return "a restart would not change that"
        if self._has_peers and not self.had_majority(self._last_at):
            return "its peers have not been serving either, so it may only lack a majority"
        url_is_right = self._ever_served or self._has_peers
        if not url_is_right and (self.restarted or not launched):
            return "it has never served; is serving.url right?"
        return ""

    def refused_since(self, now: float) -> float | None:
        """Since when it has failed, if it refuses us and that is no longer part of a start."""
        refuses = self._last.reach is Reach.REFUSED and self._lasted(self.failing_since, now)
        return self.failing_since if refuses else None

    def _lasted(self, since: float | None, now: float) -> bool:
        return since is not None and now - since >= self._limit
