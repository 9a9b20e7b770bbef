"""Runs one action on several hosts at once."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(
    action: Callable[[Item], Result], items: Iterable[Item], workers: int = 32, finish: bool = False
) -> list[Result]:
    """Returns the results in order. After an error, waits for the others only if `finish`."""
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(wait=finish, cancel_futures=True)
