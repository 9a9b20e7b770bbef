"""The same thing for each of several hosts at once."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(
    action: Callable[[Item], Result], items: Iterable[Item], workers: int = 32, finish: bool = False
) -> list[Result]:
    """After an error, the others are waited for only with `finish`."""
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(wait=finish, cancel_futures=True)
