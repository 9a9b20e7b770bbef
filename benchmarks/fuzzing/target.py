"""What the fuzzer needs to know of a parser."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass


class WrongResultError(Exception):
    """The parser returned something that cannot be right."""


@dataclass(frozen=True)
class Target:
    """The first byte of an input chooses how the rest is read."""

    parse: Callable[[bytes], object]
    refusals: tuple[type[Exception], ...]  # any other exception is a fault
    seeds: Sequence[bytes]
    words: Sequence[str]  # the dictionary
    extremes: Callable[[], Iterable[bytes]] = tuple  # what mutation would not find


NUMBER_WORDS = (
    *("0", "-0", "-1", "1e308", "1e-320", "1e999", "inf", "+Inf", "-Inf", "NaN", "9" * 20),
    *(
        "9" * 310,
        "²",
        "٣",
        "½",
        "\xa0",
        "\ufeff",
        "\u2028",
        "İ",
        "\u017f",
        "1,234",
        "1.234",
        "1 234",
    ),
    *("ns", "µs", "ms", "s", "m", "min", "h", "d", "year", ":", ".", ",", " ", "\n", "\t"),
)
JSON_WORDS = ("{", "}", "[", "]", "[]", "{}", '""', "null", "true", "NaN", "1e999", '"\\ud800"')


def require(holds: object, what: str) -> None:
    if not holds:
        raise WrongResultError(what)


def is_duration(number: float) -> bool:
    return 0 <= number < math.inf


def nested(opening: str, closing: str, inside: str = "1") -> list[str]:
    """Python's JSON parser gives up near a depth of 1,000. What it passes may fail later."""
    depths = (*range(300, 1000, 100), *range(960, 1000, 2), 100_000)
    return [opening * depth + inside + closing * depth for depth in depths]
