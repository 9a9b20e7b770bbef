"""Is every acknowledged write on every replica, once, with its value, and in an order that fits?"""

import itertools
import math
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from raftlab_records.formats.manifest import Verdict
from raftlab_records.formats.registers import Registers
from raftlab_testbed.host.operations import Completion, Invocation

# Writes outside the measurement have negative numbers.
FIRST_MARKER = -1
LAST_MARKER = -2

_NAMED_RANGES = 10
_OK, _FAILED, _UNKNOWN = 1, 2, 0  # a write with no row yet may also have been applied
_CODES = {"ok": _OK, "failed": _FAILED, "unknown": _UNKNOWN}


class Ledger:
    """What the clients were told about each write, and when, on the one clock that they share."""

    def __init__(self) -> None:
        self.outcomes = bytearray()
        self.sent_ms = array("d")
        self.ended_ms = array("d")

    def record(self, invocation: Invocation, completion: Completion) -> None:
        number = invocation.number
        while len(self.outcomes) <= number:
            self.outcomes.append(_UNKNOWN)
            self.sent_ms.append(-math.inf)
            self.ended_ms.append(math.inf)
        self.outcomes[number] = _CODES[completion.outcome]
        self.sent_ms[number], self.ended_ms[number] = completion.sent_ms, completion.ended_ms


@dataclass(frozen=True)
class History:
    """What one replica has applied."""

    numbers: Sequence[int]
    ordered: bool = True  # False if the system can list its writes, but not in the log's order
    values_checked: bool = False
    wrong_value: int | None = None  # a write whose value is not the one that was sent
    discarded: bool = False  # read before the replica was rebuilt, and so not up to the end
    by_reads: bool = False  # one write at a time, which the replica may have asked another for
    declined: bool = False  # it serves no reads, as a follower may not
    last_in_keys: Sequence[int | None] = ()  # all that reads can show, if the keys are shared


def judge(
    ledger: Ledger,
    histories: Iterable[tuple[str, History | None]],
    registers: Registers | None = None,
) -> tuple[Verdict, str]:
    """`histories` holds what each replica applied, or None if it could not be read.

    With `registers`, the writes went to shared keys, and reads have checked their values.
    """
    longest: tuple[str, Sequence[int]] = ("", ())
    behind = []
    replicas, ordered, values_checked = 0, True, True
    read_from = []
    for replica, history in histories:
        if history and history.declined:
            continue
        read_from += [replica] if history and history.by_reads else []
        if history is None or not history.discarded:
            replicas += 1
            if history is None or LAST_MARKER not in history.numbers:
                behind.append(replica)
        if history is None:
            continue
        if registers and history.last_in_keys:
            problem = _wrong_last_value(registers, history)
        else:
            problem = _wrong_write(ledger, history) or _lost_write(ledger, history)
        if problem:
            return "invalid", f"{replica} {problem}"
        ordered &= history.ordered
        values_checked &= history.values_checked
        if history.ordered:
            if problem := _wrong_order(ledger, history) or _divergence(history, *longest):
                return "invalid", f"{replica} {problem}"
            if len(history.numbers) > len(longest[1]):
                longest = (replica, history.numbers)
    if behind:
        return "unknown", f"{', '.join(behind)} could not be read back up to the last write"
    if not replicas:
        return "unknown", "no replica was read back"
    if _OK not in ledger.outcomes:
        return "unknown", "no write was acknowledged, so there was nothing to check"
    if read_from and registers:
        return "valid", f"every key ended with its last write, as read at {', '.join(read_from)}"
    if read_from:
        return "valid", _what_was_read(ledger, read_from)
    return "valid", _what_was_checked(
        ledger, replicas, ordered, None if registers else values_checked
    )


def _wrong_write(ledger: Ledger, history: History) -> str | None:
    applied = bytearray(len(ledger.outcomes))
    for number in history.numbers:
        if number in (FIRST_MARKER, LAST_MARKER):
            continue
        if not 0 <= number < len(applied):
            return f"holds write {number}, which was never sent"
        if applied[number]:
            return f"applied write {number} twice"
        if ledger.outcomes[number] == _FAILED:
            return f"holds write {number}, which was refused"
        applied[number] = 1
    if history.wrong_value is not None:
        return f"does not hold the value that write {history.wrong_value} sent"
    return None


def _lost_write(ledger: Ledger, history: History) -> str | None:
    """A replica applies a prefix of the log, so one that is merely behind lacks only the end.

    A write is therefore lost if the replica lacks it, but holds one that was sent after it was
    acknowledged. The last marker is sent after them all.
    """
    applied, last_sent_ms = bytearray(len(ledger.outcomes)), -math.inf
    for number in _measured(history):
        applied[number] = 1
        last_sent_ms = max(last_sent_ms, ledger.sent_ms[number])
    if LAST_MARKER in history.numbers:
        last_sent_ms = math.inf
    lost = [
        number
        for number, outcome in enumerate(ledger.outcomes)
        if outcome == _OK and not applied[number] and ledger.ended_ms[number] <= last_sent_ms
    ]
    if not lost:
        return None
    return f"lost acknowledged write{'s' * (len(lost) > 1)} {_ranges(lost)} ({len(lost):,} in all)"


def _ranges(numbers: list[int]) -> str:
    """Such as "3, 7 to 9". The numbers ascend."""
    runs = itertools.groupby(enumerate(numbers), lambda placed: placed[1] - placed[0])
    ranges = [[number for _, number in run] for _, run in itertools.islice(runs, _NAMED_RANGES)]
    named = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in ranges)
    return named + f" and others up to {numbers[-1]}" * (ranges[-1][-1] != numbers[-1])


def _wrong_last_value(registers: Registers, history: History) -> str | None:
    for key, saw in enumerate(history.last_in_keys):
        if saw is not None and not registers.could_hold(key, saw):
            return f"ends with a value in key {key} that no write can have put there"
        if LAST_MARKER in history.numbers and (lag := registers.lag(key, saw, math.inf)):
            held = "no value" if saw is None else f"write {saw}"
            return f"lost acknowledged writes to key {key} ({lag.writes:,}), which ends with {held}"
    return None


def _wrong_order(ledger: Ledger, history: History) -> str | None:
    """A write that was acknowledged before another was sent must come first, whoever sent them."""
    last_sent_ms, last_sent = -math.inf, None
    for number in _measured(history):
        if ledger.outcomes[number] == _OK and ledger.ended_ms[number] <= last_sent_ms:
            return (
                f"applied write {number} after write {last_sent}, "
                f"which was sent only when {number} had been acknowledged"
            )
        if ledger.sent_ms[number] > last_sent_ms:
            last_sent_ms, last_sent = ledger.sent_ms[number], number
    if LAST_MARKER in history.numbers:
        for number in history.numbers[history.numbers.index(LAST_MARKER) :]:
            if number >= 0 and ledger.outcomes[number] == _OK:
                return (
                    f"applied write {number} after the last marker, "
                    f"which was sent only when {number} had been acknowledged"
                )
    return None


def _divergence(history: History, other: str, its_numbers: Sequence[int]) -> str | None:
    for position, (ours, theirs) in enumerate(zip(history.numbers, its_numbers, strict=False)):
        if ours != theirs:
            return f"and {other} differ at position {position}: write {ours} against write {theirs}"
    return None


def _measured(history: History) -> Iterable[int]:
    return (number for number in history.numbers if number >= 0)


def _what_was_read(ledger: Ledger, sources: list[str]) -> str:
    reason = (
        f"all {ledger.outcomes.count(_OK):,} acknowledged writes were read back, with their "
        f"values, through {', '.join(sources)}"
    )
    if unknown := ledger.outcomes.count(_UNKNOWN):
        reason += f"; {unknown:,} more had no answer"
    return f"{reason}; reads show neither their order nor which replicas hold them"


def _what_was_checked(
    ledger: Ledger, replicas: int, ordered: bool, values_checked: bool | None
) -> str:
    reason = (
        f"all {ledger.outcomes.count(_OK):,} acknowledged writes are on all {replicas} replicas"
    )
    reason += ", with their values" if values_checked else ""
    reason += ", in one order that fits real time" if ordered else ""
    if unknown := ledger.outcomes.count(_UNKNOWN):
        reason += f"; {unknown:,} more had no answer"
    checks = (("values", values_checked), ("order", ordered))
    if unchecked := [name for name, done in checks if done is False]:
        reason += f"; the driver cannot read back their {' or '.join(unchecked)}"
    return reason
