"""Stochastic activity networks (SANs): how a model is described.

A *place* holds tokens, and a *marking* is the tokens of every place. An *activity* is enabled when
its input arcs (`take`) find their tokens and its input gate (`enabled`) holds. When it fires it
takes those tokens, applies `put` and `effect`, and then does the same for one of its *cases*,
whose probabilities are read from the marking before the firing. A marking in which an
instantaneous activity is enabled is *vanishing*; the others are *stable*. A timed activity keeps
its progress for as long as it is enabled in every stable marking, unless a firing `restarts` it.

Gates, rates and effects are ordinary Python, and must depend on nothing but the marking, which they
read as `m.name` or `m["name"]`. Each is called once for each combination of the places that it
reads. The fewer those are, the faster the states are generated, so prefer `take` and `put` to a
gate.

The terms follow Sanders and Meyer, "Stochastic Activity Networks: Formal Definitions and Concepts"
(2001).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from raftlab_model.san.delays import Delay
from raftlab_model.san.marking import Effect, ModelError, Predicate, Quantity, no_such_place
from raftlab_records.errors import choices

MAX_TOKENS = 2**30

Arcs: TypeAlias = str | Iterable[str] | Mapping[str, int]
"""One token of a place, one of each of several, or a count for each."""


@dataclass(frozen=True)
class Case:
    """One of the ways in which an activity can end.

    `probability` is a number or a function of the marking before the firing; those of an activity's
    cases must sum to one. `put`, `effect` and `restarts` are as in `SAN.timed`, and apply after the
    activity's own.
    """

    probability: Quantity
    _: KW_ONLY
    put: Arcs = ()
    effect: Effect | None = None
    restarts: str | Sequence[str] = ()


@dataclass(frozen=True)
class Outcome:
    """One case of an activity, merged with what the activity does in every case."""

    probability: Quantity
    steps: tuple[tuple[dict[str, int], Effect | None], ...]  # tokens to put, then an effect
    restarts: frozenset[str]


@dataclass(frozen=True, eq=False)
class Activity:
    name: str
    part: str  # the SAN that declared it
    delay: Delay | None  # None: instantaneous
    take: dict[str, int]
    enabled: Predicate | None
    outcomes: tuple[Outcome, ...]
    priority: int = 0
    weight: Quantity = 1.0


class SAN:
    """A stochastic activity network: places that hold tokens, and activities that move them.

    It takes a name, and the initial tokens of any places: `SAN("queue", waiting=0)`. Time is in
    whatever unit the delays use, and every result is in that unit.
    """

    def __init__(self, name: str, /, **places: int) -> None:
        self.name = name
        self.places: dict[str, int] = {}
        self.activities: dict[str, Activity] = {}
        for place, tokens in places.items():
            self.place(place, tokens)

    def place(self, name: str, tokens: int = 0) -> str:
        """Add a place that starts with `tokens`, and return its name.

        A place may be declared again, but only with the same initial tokens.
        """
        if not name or name.startswith("_"):
            raise ModelError(f"Place '{name}': a name must not be empty or start with '_'.")
        if not is_count(tokens):
            raise ModelError(f"Place '{name}' cannot hold {tokens!r} tokens.")
        if self.places.setdefault(name, int(tokens)) != tokens:
            raise ModelError(
                f"Place '{name}' starts with both {self.places[name]} and {tokens} tokens."
            )
        return name

    def timed(
        self,
        name: str,
        delay: Delay,
        *,
        take: Arcs = (),
        enabled: Predicate | None = None,
        put: Arcs = (),
        effect: Effect | None = None,
        cases: Sequence[Case] = (),
        restarts: str | Sequence[str] = (),
    ) -> None:
        """Add an activity that fires once it has been enabled for `delay`.

        - `take`, `put`: the input and output arcs, as a place, several places or {place: count}.
        - `enabled`: the input gate, a function of the marking that must be true as well.
        - `effect`: the output gate, a function that assigns to the marking after `take` and `put`.
        - `cases`: the alternative endings, of which one is drawn and applied last.
        - `restarts`: the timed activities that lose their progress when this one fires.
        """
        if not isinstance(delay, Delay):
            raise ModelError(f"Activity '{name}': {delay!r} is no delay such as Exponential(2).")
        outcomes = _outcomes(name, Case(1.0, put=put, effect=effect, restarts=restarts), cases)
        self._add(Activity(name, self.name, delay, _counts(name, take), enabled, outcomes))

    def instant(
        self,
        name: str,
        *,
        take: Arcs = (),
        enabled: Predicate | None = None,
        put: Arcs = (),
        effect: Effect | None = None,
        cases: Sequence[Case] = (),
        restarts: str | Sequence[str] = (),
        priority: int = 0,
        weight: Quantity = 1.0,
    ) -> None:
        """Add an activity that fires as soon as it is enabled, before any time passes.

        Of several that are enabled, the highest `priority` fires. Ties are drawn in proportion to
        `weight`, a number or a function of the marking; a weight of zero disables the activity. The
        other arguments are as in `timed`.
        """
        outcomes = _outcomes(name, Case(1.0, put=put, effect=effect, restarts=restarts), cases)
        arcs = _counts(name, take)
        self._add(Activity(name, self.name, None, arcs, enabled, outcomes, priority, weight))

    def _add(self, activity: Activity) -> None:
        if self.activities.setdefault(activity.name, activity) is not activity:
            raise ModelError(f"There are two activities called '{activity.name}'.")


def compose(*parts: SAN, name: str = "") -> SAN:
    """Return one SAN with the places and activities of all `parts`.

    Places of the same name are shared, and any one part may declare them. `name` defaults to the
    parts' names joined. Raises ModelError if two activities have the same name, or if the parts
    disagree on a place's initial tokens.
    """
    whole = SAN(name or " + ".join(part.name for part in parts))
    for part in parts:
        for place, tokens in part.places.items():
            whole.place(place, tokens)
        for activity in part.activities.values():
            whole._add(activity)
    return whole


def checked_activities(san: SAN) -> tuple[list[tuple[Activity, Delay]], list[Activity]]:
    """Return the timed activities with their delays, and the instantaneous by falling priority.

    Raises ModelError if an arc or a restart names something that the SAN does not have.
    """
    if not san.places:
        raise ModelError(f"SAN '{san.name}' has no place.")
    timed = {a.name: (a, a.delay) for a in san.activities.values() if a.delay is not None}
    for activity in san.activities.values():
        for outcome in activity.outcomes:
            for place in (*activity.take, *(place for put, _ in outcome.steps for place in put)):
                if place not in san.places:
                    problem = no_such_place(place, san.places)
                    raise ModelError(f"Activity '{activity.name}': {problem}")
            for other in outcome.restarts - timed.keys():
                raise ModelError(
                    f"Activity '{activity.name}' restarts '{other}', which is no timed activity. "
                    + choices(other, timed)
                )
    instants = [activity for activity in san.activities.values() if activity.delay is None]
    return list(timed.values()), sorted(instants, key=lambda activity: -activity.priority)


def is_count(tokens: float) -> bool:
    try:
        return 0 <= tokens <= MAX_TOKENS and tokens == int(tokens)
    except TypeError:
        return False


def _counts(activity: str, arcs: Arcs) -> dict[str, int]:
    if not isinstance(arcs, Mapping):
        places = [arcs] if isinstance(arcs, str) else list(arcs)
        return {place: places.count(place) for place in places}
    for place, count in arcs.items():
        if not is_count(count):
            raise ModelError(f"Activity '{activity}': an arc cannot move {count!r} of '{place}'.")
    return {place: int(count) for place, count in arcs.items()}


def _outcomes(activity: str, common: Case, cases: Sequence[Case]) -> tuple[Outcome, ...]:
    def step(case: Case) -> tuple[dict[str, int], Effect | None]:
        return _counts(activity, case.put), case.effect

    first, restarts = step(common), frozenset(_counts(activity, common.restarts))
    if not cases:
        return (Outcome(1.0, (first,), restarts),)
    return tuple(
        Outcome(
            case.probability, (first, step(case)), restarts.union(_counts(activity, case.restarts))
        )
        for case in cases
    )
