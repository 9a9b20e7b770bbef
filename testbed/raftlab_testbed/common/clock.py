"""Moments on the monotonic clock, which are known only within an error."""

import time
from collections.abc import Callable
from typing import NamedTuple

from raftlab_records.machine import now_ms


def sleep_until(moment_ms: float) -> None:
    time.sleep(max(0.0, moment_ms - now_ms()) / 1000)


class Moment(NamedTuple):
    """When something took effect: `time.monotonic()` in milliseconds, give or take `error_ms`."""

    at_ms: float
    error_ms: float


def moment_of(action: Callable[[], object]) -> Moment:
    """Run an action that takes effect at once, such as a signal, and return when it did.

    We use the time before the call, since a signal wakes its target, which may then run before us.
    """
    before = now_ms()
    action()
    return Moment(before, now_ms() - before)
