"""The marking that gates see, and the error for a model that is wrong."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeAlias

from raftlab_records.errors import InputError, choices


class ModelError(InputError):
    """A SAN breaks a rule of the formalism, or is too large to solve."""


class Marking:
    """The number of tokens in each place, as `m.name` or `m["name"]`.

    Gates, rates and rewards receive one to read; only effects may assign to it. To call such a
    function yourself, make one from a mapping: `Marking({"up": 2})`.
    """

    def __init__(self, tokens: Mapping[str, int]) -> None:
        self.__dict__.update(tokens)

    def __getattr__(self, place: str) -> int:
        raise AttributeError(no_such_place(place, self.__dict__))

    def __getitem__(self, place: str) -> int:
        tokens: int = getattr(self, place)
        return tokens

    def __setitem__(self, place: str, tokens: int) -> None:
        self.__dict__[place] = tokens

    def __repr__(self) -> str:
        return describe(self.__dict__)

    if TYPE_CHECKING:

        def __setattr__(self, place: str, tokens: int) -> None: ...


Predicate: TypeAlias = Callable[[Marking], object]
Effect: TypeAlias = Callable[[Marking], object]
Reward: TypeAlias = Callable[[Marking], float]
Quantity: TypeAlias = float | Callable[[Marking], float]


def value_of(quantity: Quantity, marking: Marking) -> float:
    return quantity(marking) if callable(quantity) else quantity


def describe(tokens: Mapping[str, int]) -> str:
    return "{" + ", ".join(f"{place}={count}" for place, count in tokens.items() if count) + "}"


def no_such_place(place: str, places: Mapping[str, int]) -> str:
    return f"there is no place '{place}'. {choices(place, places)}"
