"""Reads back what one replica has applied, for the verdict."""

import base64
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.drivers.base import Connection, ReadDeclinedError
from raftlab_testbed.host.operations import Values

_SECONDS = 30
_BLOCK_BITS = 1024
_READERS = 8  # a read may take a round trip to the leader


def read_back(connection: Connection, values: Values | None) -> dict[str, Any]:
    """The fields of the verdict's History, with the numbers packed for the channel.

    There are no `values` to check if the writes replaced each other in shared keys.
    """
    numbers = array("q", connection.history(_SECONDS))
    wrong_value = stored = None
    if values and (stored := connection.values(_SECONDS)) is not None:
        wrong_value = min(_wrong_or_missing(numbers, stored, values), default=None)
    return {
        "numbers": base64.b64encode(numbers).decode(),
        "ordered": connection.history_is_ordered,
        "values_checked": stored is not None,
        "wrong_value": wrong_value,
    }


def read_one_by_one(
    connect: Callable[[], Connection], markers: Sequence[int], count: int, keys: int, values: Values
) -> dict[str, Any]:
    """As `read_back`, for a system that cannot list its writes.

    The markers go first. If the last is there by then, a write that is not found later is lost.
    """
    found, wrong = array("q"), []

    def read(numbers: Iterable[int]) -> None:
        with closing(connect()) as connection:
            for number in numbers:
                if (value := connection.read(number, _SECONDS)) is not None:
                    found.append(number)
                    wrong.extend([number] if value != values.of(number) else [])

    try:
        read(markers)
    except ReadDeclinedError:
        return {"numbers": "", "declined": True}
    in_parallel(read, [range(first, count, _READERS) for first in range(_READERS)])
    with closing(connect()) as connection:
        last = [connection.read_key(key, False, _SECONDS)[0] for key in range(keys)]
    return {
        "numbers": base64.b64encode(found).decode(),
        "last_in_keys": list(map(values.number_of, last)),
        "ordered": False,
        "values_checked": True,
        "wrong_value": min(wrong, default=None),
        "by_reads": True,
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
