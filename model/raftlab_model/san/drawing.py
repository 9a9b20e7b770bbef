"""A SAN as a Graphviz drawing."""

import math
import os
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from raftlab_model.san.definition import SAN, Activity
from raftlab_model.san.delays import Delay, Stages
from raftlab_model.san.firing import Firing
from raftlab_model.san.marking import Effect, Marking, Predicate
from raftlab_records.files import replace_file

_WATCHED_MARKINGS = 2000
_LINE_CHARACTERS = 16


def export_drawing(san: SAN, path: str | os.PathLike[str]) -> list[Path]:
    """Write `san` to `path` as a Graphviz file, and return a list that holds that path.

    Places are ellipses, activities are boxes, and each composed part has a frame. Solid arrows are
    arcs, with their case's probability if that is a number. Dashed red arrows come from the places
    that an input gate reads, and dashed black ones go to those that an output gate changes. Gates
    are observed on about the first 2,000 markings, so a place that they rarely touch may lack its
    arrow.
    """
    read, changed = _watch_gates(san)
    lines = [f"digraph {_quoted(san.name)} {{", "  rankdir=LR; ranksep=0.3; fontname=Helvetica;"]
    lines.append("  node [fontname=Helvetica, fontsize=10]; edge [fontsize=9, arrowsize=0.7];")
    users = {
        place: {a.part for a in san.activities.values() if place in a.take} for place in san.places
    }
    parts = dict.fromkeys(activity.part for activity in san.activities.values())
    for number, part in enumerate(parts):
        lines.append(f"  subgraph cluster{number} {{ label={_quoted(part)}; color=grey;")
        lines += [_place(san, place) for place in san.places if users[place] == {part}]
        lines += [_activity(a) for a in san.activities.values() if a.part == part]
        lines.append("  }")
    lines += [_place(san, place) for place in san.places if len(users[place]) != 1]
    for activity in san.activities.values():
        lines += _arrows(activity, read[activity.name], changed[activity.name])
    replace_file(Path(path), "\n".join([*lines, "}\n"]))
    return [Path(path)]


def _watch_gates(san: SAN) -> tuple[dict[str, set[str]], dict[str, set[str]]]:
    """By activity: the places that its input gate reads, and those that its effects change."""
    read: dict[str, set[str]] = defaultdict(set)
    changed: dict[str, set[str]] = defaultdict(set)

    def gate(name: str, holds: Predicate) -> Predicate:
        def watched(m: Marking) -> object:
            class Reader(Marking):
                def __getattr__(self, place: str) -> int:
                    read[name].add(place)
                    return m[place]

            return holds(Reader({}))

        return watched

    def effect(name: str, apply: Effect) -> Effect:
        def watched(m: Marking) -> None:
            before = dict(vars(m))
            apply(m)
            changed[name].update(place for place, _ in vars(m).items() - before.items())

        return watched

    copy = SAN(san.name, **san.places)
    for name, a in san.activities.items():
        outcomes = tuple(
            replace(o, steps=tuple((put, f and effect(name, f)) for put, f in o.steps))
            for o in a.outcomes
        )
        enabled = a.enabled and gate(name, a.enabled)
        copy.activities[name] = replace(a, enabled=enabled, outcomes=outcomes)
    firing = Firing(copy)
    waiting = [tokens for tokens, _ in firing.initial()]
    seen = set(waiting)
    while waiting and len(seen) < _WATCHED_MARKINGS:
        tokens = waiting.pop()  # depth first, to reach markings far from the initial one
        for (activity, _), scale in zip(firing.timed, firing.scales(tokens), strict=True):
            for after, _ in firing.fire(activity, tokens) if scale < math.inf else ():
                if after not in seen:
                    seen.add(after)
                    waiting.append(after)
    return read, changed


def _place(san: SAN, place: str) -> str:
    label = _label(place, str(san.places[place] or ""))
    return f'    {_quoted("p " + place)} [label={label}, shape=ellipse, color="#0072B2"];'


def _activity(activity: Activity) -> str:
    name, delay = activity.name, activity.delay
    label = _label(name, _law(delay) if delay else "")
    look = 'style=filled, fillcolor="#0072B2", fontcolor=white' if delay else "height=0.2"
    return f"    {_quoted('a ' + name)} [label={label}, shape=box, {look}];"


def _law(delay: Delay) -> str:
    if isinstance(delay, Stages):
        return f"mean {float(f'{delay.mean:.3g}'):,.12g}"
    return type(delay).__name__


def _label(name: str, detail: str) -> str:
    lines = textwrap.wrap(name, _LINE_CHARACTERS, break_long_words=False)
    return _quoted("\n".join([*lines, detail]).rstrip())


def _arrows(activity: Activity, read: set[str], changed: set[str]) -> Iterator[str]:
    def arrow(place: str, inward: bool, look: str) -> str:
        ends = _quoted("p " + place), _quoted("a " + activity.name)
        return f"  {' -> '.join(ends if inward else ends[::-1])} [{look}];"

    def label(count: int, chance: float = 1.0) -> str:
        words = [str(count)] * (count > 1) + [f"p = {chance:.3g}"] * (chance < 1 - 1e-12)
        return f'label="{", ".join(words)}"' if words else ""

    def chance(place: str) -> float:
        """That a firing puts tokens there, or 1 if that depends on the marking."""
        cases = [o for o in activity.outcomes if any(place in arcs for arcs, _ in o.steps)]
        known = [o.probability for o in cases if not callable(o.probability)]
        return sum(known) if len(known) == len(cases) else 1.0

    put = {k: n for o in activity.outcomes for arcs, _ in o.steps for k, n in arcs.items()}
    yield from (arrow(place, True, label(count)) for place, count in activity.take.items())
    yield from (arrow(place, False, label(n, chance(place))) for place, n in put.items())
    for place in sorted(read - activity.take.keys()):
        yield arrow(place, True, 'style=dashed, color="#D55E00", constraint=false')
    yield from (arrow(place, False, "style=dashed") for place in sorted(changed - put.keys()))


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
