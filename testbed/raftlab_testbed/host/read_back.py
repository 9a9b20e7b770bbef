"""Reads back what one replica has applied, for the verdict."""

import base64
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from raftlab_testbed.drivers.base import Connection
from raftlab_testbed.host.operations import Values

_SECONDS = 30
_BLOCK_BITS = 1024


def read_back(connection: Connection, values: Values) -> dict[str, Any]:
    """The fields of the verdict's History, with the numbers packed for the channel."""
    numbers = array("q", connection.history(_SECONDS))
    wrong_value = None
    if (stored := connection.values(_SECONDS)) is not None:
        wrong_value = min(_wrong_or_missing(numbers, stored, values), default=None)
    return {
        "numbers": base64.b64encode(numbers).decode(),
        "ordered": connection.history_is_ordered,
        "values_checked": stored is not None,
        "wrong_value": wrong_value,
    }


def _wrong_or_missing(
    numbers: Iterable[int], stored: Iterable[tuple[int, str]], values: Values
) -> Iterator[int]:
    # A bit for each write that was read, since a set would take about 100 bytes for each.
    read: defaultdict[int, int] = defaultdict(int)
    for number, value in stored:
        block, bit = divmod(number, _BLOCK_BITS)
        read[block] |= 1 << bit
        if value != values.of(number):
            yield number
    for number in numbers:
        block, bit = divmod(number, _BLOCK_BITS)
        if not read[block] & 1 << bit:
            yield number
