"""The reachability graph of a SAN's stable markings. ctmc.py expands it with the delays' phases.

The search is breadth first, and fires each activity on a whole array of markings at once, because a
Python call for each marking would take most of the time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raftlab_model.chain.limits import chain_bytes, refuse_over
from raftlab_model.san.arrays import Floats, GrowingArray, Ints
from raftlab_model.san.definition import MAX_TOKENS, SAN, Activity
from raftlab_model.san.delays import Delay, Phases
from raftlab_model.san.firing import Firing, case_probabilities, owner_of, weight_of
from raftlab_model.san.lookup import EffectLookup, Lookup, Numbering, Rows
from raftlab_model.san.marking import Marking, ModelError, Predicate
from raftlab_records.progress import Progress

_MARKINGS_AT_ONCE = 20_000
_MAX_RESTARTED = 62  # each takes one bit of an int64 mask
_FIRST_LOOP_CHECK = 16


class _Firings(NamedTuple):
    """Firings on their way to a stable marking, one in each row."""

    rows: Rows
    source: Ints
    activity: Ints  # the timed activity that fired first
    restarts: Ints  # a mask of Graph.restart_bits
    rate: Floats

    def where(self, chosen: NDArray[Any]) -> "_Firings":
        return _Firings(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Graph:
    markings: Rows
    shapes: list[Phases]  # of each timed activity
    restart_bits: list[int]  # of each timed activity; 0 if it has no progress to lose
    initial: dict[int, float]
    edges: Ints  # source, target, activity, restarts
    edge_rates: Floats
    clocks: Ints  # marking, activity: those with several phases that are enabled there
    clock_speeds: Floats


def explore(san: SAN, until: Predicate | None, allowed_bytes: float, progress: Progress) -> Graph:
    """Find every stable marking that can be reached, stopping at those where `until` holds."""
    firing = Firing(san)
    shapes = [_shape(activity, delay) for activity, delay in firing.timed]
    bits = _restart_bits(san, firing, shapes)
    timed = [_ArrayActivity(activity, san.places, bits) for activity, _ in firing.timed]
    instants = [_ArrayActivity(activity, san.places, bits) for activity in firing.instants]
    ends = Lookup("`until`", san.places, lambda m: [until is not None and bool(until(m))])
    numbering, markings = Numbering(), GrowingArray(np.int32, len(san.places))
    edges, clocks = [np.empty((0, 4), np.int64)], [np.empty((0, 2), np.int64)]
    edge_rates, clock_speeds = [np.empty(0)], [np.empty(0)]

    def number(rows: Rows) -> Ints:
        numbers, new = numbering(rows)
        markings.extend(rows[new])
        return numbers

    initial: dict[int, float] = {}
    for (tokens, _), probability in firing.initial().items():
        start = int(number(np.array([tokens], np.int32))[0])
        initial[start] = initial.get(start, 0.0) + probability
    done, states, edge_count = 0, 0.0, 0
    while done < len(markings.values):
        rows = markings.values[done : done + _MARKINGS_AT_ONCE]
        live, sizes, fired = np.flatnonzero(ends(rows)[:, 0] == 0), np.ones(len(rows)), []
        for k, rules in enumerate(timed):
            chosen, speeds = rules.enabled(rows, live)
            if not len(chosen):
                continue
            sources, activity = done + chosen, np.full(len(chosen), k)
            if len(shapes[k].initial) > 1:
                sizes[chosen] *= len(shapes[k].initial)
                clocks.append(np.column_stack([sources, activity]))
                clock_speeds.append(speeds)
            fired += rules.fire(_Firings(rows[chosen], sources, activity, 0 * chosen, speeds))
        if fired:
            firings = _settle(_joined(fired), instants, firing)
            if firings.rows.max() > MAX_TOKENS:
                place = list(san.places)[firings.rows.max(axis=0).argmax()]
                raise ModelError(f"Place '{place}' grows past {MAX_TOKENS:,} tokens.")
            targets = number(firings.rows)
            edges.append(
                np.column_stack([firings.source, targets, firings.activity, firings.restarts])
            )
            edge_rates.append(firings.rate)
            edge_count += len(targets)
        done, states, found = done + len(rows), states + sizes.sum(), len(markings.values)
        least_states = states + found - done
        refuse_over(allowed_bytes, chain_bytes(least_states, found, edge_count), least_states)
        progress("Generating states", done / found)
    return Graph(
        markings.values.copy(),
        shapes,
        [bits.get(activity.name, 0) for activity, _ in firing.timed],
        initial,
        np.concatenate(edges),
        np.concatenate(edge_rates),
        np.concatenate(clocks),
        np.concatenate(clock_speeds),
    )


class _ArrayActivity:
    """An activity's enabling and firing rules, applied to arrays of markings."""

    def __init__(self, activity: Activity, places: Mapping[str, int], bits: dict[str, int]) -> None:
        owner, names = owner_of(activity), list(places)

        def arcs(counts: dict[str, int]) -> list[tuple[int, int]]:
            return [(names.index(place), count) for place, count in counts.items()]

        self.priority, self._take = activity.priority, arcs(activity.take)
        self._speed = Lookup(owner, places, lambda m: [_speed(activity, m)])
        self._shares = Lookup(
            owner, places, lambda m: case_probabilities(activity, m), len(activity.outcomes)
        )
        self._outcomes = [
            (
                [(arcs(put), f and EffectLookup(owner, places, f)) for put, f in outcome.steps],
                sum(bits.get(name, 0) for name in outcome.restarts),
            )
            for outcome in activity.outcomes
        ]

    def finds_tokens(self, tokens: list[int]) -> bool:
        return all(tokens[column] >= count for column, count in self._take)

    def enabled(self, rows: Rows, among: Ints) -> tuple[Ints, Floats]:
        """The rows that enable it, and its speed in each (its weight, if instantaneous)."""
        for column, count in self._take:
            among = among[rows[among, column] >= count]
        if not len(among):
            return among, np.empty(0)
        speeds = self._speed(rows[among])[:, 0]
        return among[speeds > 0], speeds[speeds > 0]

    def fire(self, firings: _Firings) -> list[_Firings]:
        """It may change the arrays of `firings`."""
        shares, results = self._shares(firings.rows), []
        for (steps, restarts), share in zip(self._outcomes, shares.T, strict=True):
            chosen = np.flatnonzero(share)
            if not len(chosen):
                continue
            after = firings if len(self._outcomes) == 1 else firings.where(chosen)
            for column, count in self._take:
                after.rows[:, column] -= count
            for put, effect in steps:
                for column, count in put:
                    after.rows[:, column] += count
                if effect is not None:
                    effect.apply(after.rows)
            rate = after.rate * share[chosen]
            results.append(after._replace(restarts=after.restarts | restarts, rate=rate))
        return results


def _speed(activity: Activity, marking: Marking) -> float:
    """1 / scale if timed, the weight if instantaneous, and 0 if the input gate does not hold."""
    if activity.enabled is not None and not activity.enabled(marking):
        return 0.0
    if activity.delay is None:
        return weight_of(activity, marking)
    scale = activity.delay.scale(marking)
    if scale == 0 or 1 / scale == math.inf:
        raise ModelError("it takes no time, so it must be an instantaneous activity")
    return 1 / scale


def _settle(firings: _Firings, instants: Sequence[_ArrayActivity], firing: Firing) -> _Firings:
    """Fire instantaneous activities until every firing has reached a stable marking."""
    stable, depth, merge_above = [], 0, 4 * len(firings.rate)
    while True:
        total = np.zeros(len(firings.rate))
        competing: list[tuple[_ArrayActivity, Ints, Floats]] = []
        undecided, priority = np.arange(len(total)), None
        most = firings.rows.max(axis=0).tolist()
        for rules in (rules for rules in instants if rules.finds_tokens(most)):
            if competing and rules.priority != priority:
                undecided = undecided[total[undecided] == 0]
            priority = rules.priority
            chosen, weights = rules.enabled(firings.rows, undecided)
            if len(chosen):
                total[chosen] += weights
                competing.append((rules, chosen, weights))
        stable.append(firings.where(total == 0))
        if not competing:
            return _joined(stable)
        fired = []
        for rules, chosen, weights in competing:
            before = firings.where(chosen)
            fired += rules.fire(before._replace(rate=before.rate * (weights / total[chosen])))
        firings, depth = _joined(fired), depth + 1
        if (
            len(firings.rate) > merge_above
        ):  # concurrent activities reach one marking in every order
            firings = _merged(firings)
            merge_above = 2 * len(firings.rate)
        if depth >= _FIRST_LOOP_CHECK and depth.bit_count() == 1:
            # Suspiciously deep: Firing.settle raises an error that names the loop, if there is one.
            firing.settle({(tuple(firings.rows[0].tolist()), frozenset()): 1.0})


def _joined(parts: Sequence[_Firings]) -> _Firings:
    return _Firings(*map(np.concatenate, zip(*parts, strict=True)))


def _merged(firings: _Firings) -> _Firings:
    """Combine the firings that differ only in their rate, and add up the rates."""
    numbers, first = Numbering()(np.column_stack(firings[:-1]))
    return firings.where(first)._replace(rate=np.asarray(np.bincount(numbers, firings.rate), float))


def _shape(activity: Activity, delay: Delay) -> Phases:
    shape = delay.phases()
    if shape is None:
        raise ModelError(
            f"{owner_of(activity)} has a {type(delay).__name__} delay, which no Markov chain "
            "holds. Use Erlang or PhaseType, or simulate the model."
        )
    return shape


def _restart_bits(san: SAN, firing: Firing, shapes: Sequence[Phases]) -> dict[str, int]:
    outcomes = (outcome for activity in san.activities.values() for outcome in activity.outcomes)
    restarted = {name for outcome in outcomes for name in outcome.restarts}
    names = [
        activity.name
        for (activity, _), shape in zip(firing.timed, shapes, strict=True)
        if activity.name in restarted and len(shape.initial) > 1
    ]
    if len(names) > _MAX_RESTARTED:
        raise ModelError(f"At most {_MAX_RESTARTED} activities with phases can be restarted.")
    return {name: 1 << bit for bit, name in enumerate(names)}
