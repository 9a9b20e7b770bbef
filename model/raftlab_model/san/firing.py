"""The rules of firing, one marking at a time, and the checks on what a model's functions return."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

from raftlab_model.san.definition import SAN, Activity, checked_activities, is_count
from raftlab_model.san.marking import Marking, ModelError, describe, no_such_place, value_of

Tokens: TypeAlias = tuple[int, ...]
Branches: TypeAlias = dict[tuple[Tokens, frozenset[str]], float]
"""The probability of each marking, together with the activities restarted on the way there."""

LONGEST_INSTANT_RUN = 100_000


def error_in_marking(owner: str, tokens: Mapping[str, int], error: Exception) -> ModelError:
    """Wrap an error from one of the model's functions, naming its owner and the marking."""
    known = isinstance(error, ModelError | AttributeError)
    cause = str(error) if known else f"{type(error).__name__}: {error}"
    return ModelError(f"{owner}, in marking {describe(tokens)}: {cause.removesuffix('.')}.")


def owner_of(activity: Activity) -> str:
    return f"Activity '{activity.name}'"


def case_probabilities(activity: Activity, marking: Marking) -> list[float]:
    shares = [float(value_of(outcome.probability, marking)) for outcome in activity.outcomes]
    total = sum(shares)
    if not (min(shares) >= 0 and abs(total - 1) <= 1e-9):
        listed = ", ".join(f"{share:.10g}" for share in shares)
        raise ModelError(f"its cases have probabilities {listed}: they must be >= 0 and sum to one")
    return [share / total for share in shares]


def weight_of(activity: Activity, marking: Marking) -> float:
    weight = value_of(activity.weight, marking)
    if not 0 <= weight < math.inf:
        raise ModelError(f"its weight is {weight}, and must be finite and not negative")
    return weight


def reward_of(reward: Callable[[Marking], float], marking: Marking) -> float:
    value = float(reward(marking))
    if not math.isfinite(value):
        raise ModelError(f"its value is {value}")
    return value


def check_tokens(tokens: Mapping[str, int], places: Mapping[str, int]) -> None:
    for place, count in tokens.items():
        if place not in places:
            raise ModelError(no_such_place(place, places))
        if not is_count(count):
            raise ModelError(f"it leaves {count!r} tokens in '{place}'")


class Firing:
    """Applies a SAN's firing rules to one marking at a time, given as a tuple of token counts."""

    def __init__(self, san: SAN) -> None:
        self.places = san.places
        self.timed, self.instants = checked_activities(san)

    def marking(self, tokens: Tokens) -> Marking:
        return Marking(dict(zip(self.places, tokens, strict=True)))

    def scales(self, tokens: Tokens) -> list[float]:
        """The scale of each timed activity's delay; infinite where it is not enabled."""
        marking, scales = self.marking(tokens), []
        try:
            for activity, delay in self.timed:
                scales.append(delay.scale(marking) if _enabled(activity, marking) else math.inf)
        except Exception as error:
            raise error_in_marking(owner_of(activity), vars(marking), error) from error
        return scales

    def initial(self) -> Branches:
        return self.settle({(tuple(self.places.values()), frozenset()): 1.0})

    def fire(self, activity: Activity, tokens: Tokens) -> Branches:
        """Fire `activity`, and return the probability of each stable marking that can follow."""
        branches: Branches = defaultdict(float)
        for after, restarts, share in self._step(activity, tokens):
            branches[after, restarts] += share
        return self.settle(branches)

    def settle(self, branches: Branches) -> Branches:
        """Fire instantaneous activities until every branch is stable."""
        stable: Branches = defaultdict(float)
        vanishing: set[Tokens] = set()
        fired: list[set[str]] = []
        while branches:
            following: Branches = defaultdict(float)
            fired.append(set())
            for (tokens, restarted), probability in branches.items():
                competing = self._competing(tokens)
                if competing:
                    vanishing.add(tokens)
                else:
                    stable[tokens, restarted] += probability
                for activity, chance in competing:
                    fired[-1].add(activity.name)
                    for after, restarts, share in self._step(activity, tokens):
                        following[after, restarted | restarts] += probability * chance * share
            branches = following
            # A path with more steps than there are vanishing markings must contain a loop.
            if branches and (len(fired) > 2 * len(vanishing) or len(fired) > LONGEST_INSTANT_RUN):
                raise _loop_error(set().union(*fired[len(fired) // 2 :]))
        return stable

    def _competing(self, tokens: Tokens) -> Sequence[tuple[Activity, float]]:
        """The enabled instantaneous activities of the highest priority, with their chances."""
        if not self.instants:
            return ()
        marking = self.marking(tokens)
        found: list[tuple[Activity, float]] = []
        try:
            for activity in self.instants:
                if found and activity.priority < found[0][0].priority:
                    break
                if _enabled(activity, marking) and (weight := weight_of(activity, marking)):
                    found.append((activity, weight))
        except Exception as error:
            raise error_in_marking(owner_of(activity), vars(marking), error) from error
        total = sum(weight for _, weight in found)
        return [(activity, weight / total) for activity, weight in found]

    def _step(
        self, activity: Activity, tokens: Tokens
    ) -> Iterator[tuple[Tokens, frozenset[str], float]]:
        before = self.marking(tokens)
        try:
            shares = case_probabilities(activity, before)
            for outcome, share in zip(activity.outcomes, shares, strict=True):
                if not share:
                    continue
                after = Marking(vars(before))
                counts = vars(after)
                for place, count in activity.take.items():
                    counts[place] -= count
                for put, effect in outcome.steps:
                    for place, count in put.items():
                        counts[place] += count
                    if effect is not None:
                        effect(after)
                        check_tokens(dict(counts.items() - vars(before).items()), self.places)
                yield tuple(map(int, counts.values())), outcome.restarts, share
        except Exception as error:
            raise error_in_marking(owner_of(activity), vars(before), error) from error


def _enabled(activity: Activity, marking: Marking) -> bool:
    tokens = marking.__dict__
    for place, count in activity.take.items():
        if tokens[place] < count:
            return False
    return activity.enabled is None or bool(activity.enabled(marking))


def _loop_error(activities: Iterable[str]) -> ModelError:
    names = ", ".join(f"'{name}'" for name in sorted(activities))
    return ModelError(
        f"Instantaneous activities fire in a loop, with no time passing: {names}. "
        "Give one of them a delay, or a gate that ends the loop."
    )
