"""Puts the series that Prometheus stored back together into the scrapes that they came from.

All samples of a scrape have its timestamp. A week has 40,000 scrapes of each member, but counters
lose nothing when the scrapes between two others are dropped, so only those around events are kept.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from raftlab_fitting.inputs.answers import Series
from raftlab_fitting.inputs.metrics import Point
from raftlab_fitting.observation.scrape import (
    LEADER_CHANGES,
    METRICS,
    ROUND_TRIPS,
    STARTED,
    SYNCS,
    Scrape,
    current_name,
    scrape_of,
)
from raftlab_model.san.arrays import Floats
from raftlab_records.durations import SECOND
from raftlab_records.errors import InputError, prefixed

_Flags = NDArray[np.bool_]
_Labels = tuple[tuple[str, str], ...]

_METRIC = re.compile(METRICS)
# etcd sets these. All others say which target was scraped.
_OWN_LABELS = {"__name__", "le", "To", "server_id", "server_version", "Local", "Remote"}
_STATES = (LEADER_CHANGES, STARTED, "etcd_server_is_leader", "etcd_server_is_learner")
_LONGEST_CALM_S = 1800.0
_AROUND_A_CHANGE_S = 30.0  # longer than a stall and the election that it causes
_MOST_SINGLED_OUT = 1500  # a member's steps with stalls; beyond that, the shortest stalls share one
_MISSED = 1.5  # a step of this many usual ones has lost a scrape
_MOST_CELLS = 50_000_000


def scrapes_of_series(
    series: Iterable[Series], origin: str, shortest_stall_ms: float
) -> list[Scrape]:
    """The scrapes that matter of each target. Series of other metrics are passed over."""
    by_target: dict[_Labels, dict[_Labels, list[Series]]] = {}
    for each in series:
        labels = each.labels | {"__name__": current_name(each.labels.get("__name__", ""))}
        if _METRIC.fullmatch(labels["__name__"]):
            own = tuple(sorted(pair for pair in labels.items() if pair[0] in _OWN_LABELS))
            target = tuple(sorted(labels.items() - own))
            by_target.setdefault(target, {}).setdefault(own, []).append(each)
    with prefixed(f"{origin}: "):
        targets = [
            _Target(dict(labels), columns)
            for labels, columns in by_target.items()
            if any(dict(own)["__name__"].startswith((SYNCS, LEADER_CHANGES)) for own in columns)
        ]
        changes_s = np.concatenate([[], *(target.changes_s() for target in targets)])
        return [
            replace(scrape, origin=origin, name=name)
            for target, name in zip(targets, _names(targets), strict=True)
            for scrape in target.scrapes(targets, changes_s, shortest_stall_ms)
        ]


class _Target:
    """One target's samples: a row for each series, a column for each scrape, and NaN for none."""

    def __init__(self, labels: dict[str, str], series: dict[_Labels, list[Series]]) -> None:
        self.labels = labels
        self.name = labels.get("pod") or labels.get("instance")
        self._points = [Point(0, own.pop("__name__"), own, 0.0) for own in map(dict, series)]
        parts = list(series.values())
        leading = self._rows(f"{SYNCS}_bucket") or self._rows(SYNCS) or self._rows(LEADER_CHANGES)
        times = [part.times_s for row in leading for part in parts[row]]
        self.times_s = np.unique(np.concatenate(times))
        if not 0 < self.times_s[0] <= self.times_s[-1] < 1e10:
            raise InputError("its times are not seconds since 1970.")
        if len(parts) * len(self.times_s) > _MOST_CELLS:
            raise InputError(f"a member has more than the limit of {_MOST_CELLS:,} samples.")
        self._values = np.full((len(parts), len(self.times_s)), np.nan)
        for row, point in enumerate(self._points):
            for _, times_s, values in parts[row]:
                if (wrong := values[~((values >= 0) & (values < 2.0**63))]).size:
                    raise InputError(f"{point.name} cannot be {wrong[0]}.")
                at = np.searchsorted(self.times_s, times_s).clip(max=len(self.times_s) - 1)
                same = self.times_s[at] == times_s
                self._values[row, at[same]] = values[same]
        for name in sorted({point.name for point in self._points}):
            if np.isnan(self._values[self._rows(name)]).all():
                raise InputError(
                    f"{name} is not of the same moments as the other metrics. Ask for all of them "
                    "in one query, or give each query the same time."
                )

    def changes_s(self) -> Floats:
        """When it counted a change of leader."""
        return self.times_s[1:][self._changed(self._rows(LEADER_CHANGES))]

    def scrapes(
        self, everyone: Sequence["_Target"], changes_s: Floats, shortest_stall_ms: float
    ) -> Iterator[Scrape]:
        silent = self._silences(everyone)
        eventful = silent | self._events(shortest_stall_ms) | self._near(np.sort(changes_s))
        kept = np.append(eventful, True) | np.append(True, eventful)
        kept[1:] |= np.diff(self.times_s // _LONGEST_CALM_S) > 0
        for at in np.flatnonzero(kept):
            points = [
                Point(0, point.name, point.labels, value)
                for point, value in zip(self._points, self._values[:, at].tolist(), strict=True)
                if not math.isnan(value)
            ]
            scrape = scrape_of(points, "", self.name, float(self.times_s[at]))
            yield replace(scrape, after_silence=True) if at and silent[at - 1] else scrape

    def _rows(self, *prefixes: str) -> list[int]:
        return [row for row, point in enumerate(self._points) if point.name.startswith(prefixes)]

    # Each of the following gives a flag for each step from one scrape to the next.

    def _changed(self, rows: list[int]) -> _Flags:
        return np.asarray((np.abs(np.diff(self._values[rows])) > 0).any(axis=0))

    def _events(self, shortest_stall_ms: float) -> _Flags:
        """A stall, a reset, a new state, or a series that begins or ends."""
        reset = (np.diff(self._values[self._rows(SYNCS, ROUND_TRIPS)]) < 0).any(axis=0)
        appears = np.diff(np.isnan(self._values)).any(axis=0)
        others = reset | appears | self._changed(self._rows(*_STATES))
        return np.asarray(others | self._stalls(shortest_stall_ms))

    def _stalls(self, shortest_stall_ms: float) -> _Flags:
        rows = sorted(self._rows(f"{SYNCS}_bucket"), key=lambda row: self._points[row].edge)
        below = sum(self._points[row].edge * SECOND <= shortest_stall_ms for row in rows)
        for row in rows[max(below - 1, 0) :]:
            stalled = np.diff(self._values[rows[-1]] - self._values[row]) > 0
            if stalled.sum() <= _MOST_SINGLED_OUT:
                return np.asarray(stalled)
        return np.zeros(len(self.times_s) - 1, bool)

    def _near(self, moments_s: Floats) -> _Flags:
        """The steps that may hold the cause of a change that a member counted at such a moment."""
        reach_s = _AROUND_A_CHANGE_S + self._usual_step_s()
        first = np.searchsorted(moments_s, self.times_s[:-1])
        return np.asarray(first < np.searchsorted(moments_s, self.times_s[1:] + reach_s, "right"))

    def _silences(self, everyone: Sequence["_Target"]) -> _Flags:
        """Scrapes were missed while another member's went on, so Prometheus itself was up."""
        steps = np.diff(self.times_s) / self._usual_step_s()
        meanwhile = [np.diff(np.searchsorted(other.times_s, self.times_s)) for other in everyone]
        return np.asarray((steps > _MISSED) & (np.max(meanwhile, axis=0) > 0.75 * steps))

    def _usual_step_s(self) -> float:
        return float(np.median(np.diff(self.times_s))) if len(self.times_s) > 1 else 1.0


def _names(targets: Sequence[_Target]) -> Iterator[str | None]:
    """A pod keeps its name when its address changes. Targets that share one at a time do not."""
    for target in targets:
        namesakes = [
            other
            for other in targets
            if other.name == target.name
            and other.times_s[0] <= target.times_s[-1]
            and target.times_s[0] <= other.times_s[-1]
        ]
        shared = Counter(pair for other in namesakes for pair in other.labels.items())
        own = [f"{k}={v}" for k, v in target.labels.items() if shared[k, v] < len(namesakes)]
        yield " ".join(filter(None, [target.name, *own])) or None
