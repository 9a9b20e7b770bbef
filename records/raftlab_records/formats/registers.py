"""The keys that reads and writes share: whether their history is linearizable, and how stale.

Each write has a value of its own, so a read names the write that it saw, and no search is needed
(Gibbons and Korach, "Testing shared memories", 1997). A write and its reads form a *zone*, from the
first of their ends to the last of their starts. If that end comes before that start, the value must
have stood for all the time between. The history is linearizable unless another zone overlaps such a
stretch of time, or lies wholly within it.

As in Jepsen, a write with no answer may take effect at any later time, or never. A read with no
answer says nothing. If the system may apply a retried write again, it may do so any number of
times, so each read of that write counts as one more of them.
"""

import bisect
import itertools
import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from raftlab_records.formats.manifest import Contradiction, Operation, Setup
from raftlab_records.formats.rows import Read, Write

_NOTHING = -2  # in place of a write's number, for a key that has no value yet
_FAILED, _ONCE, _REPEATED = range(3)  # how often a write can have taken effect


class Lag(NamedTuple):
    """How far a value was out of date."""

    ms: float  # since the first write that replaced it was acknowledged
    writes: int  # to its key


class _Span(NamedTuple):
    sent_ms: float
    ended_ms: float
    value: int
    read: int | None = None  # its number, unless this is the write
    replica: int = 0


class _Zone(NamedTuple):
    first_to_end: _Span
    last_to_begin: _Span


class Registers:
    """Takes the rows of one case in any order. Write `number` goes to key `number % keys`."""

    def __init__(self, keys: int, retries_apply_once: bool = True) -> None:
        self._keys, self._retries_apply_once = keys, retries_apply_once
        self.reads = 0
        self._sent_ms, self._ended_ms, self._effects = array("d"), array("d"), bytearray()
        # By key: when each acknowledged write ended, in that order, and when it was sent.
        self._acknowledged = defaultdict[int, "tuple[array[float], array[float]]"](
            lambda: (array("d"), array("d"))
        )
        self._reads = defaultdict[int, "array[float]"](lambda: array("d"))  # a _Span after another

    @classmethod
    def of(cls, setup: Setup) -> "Registers":
        return cls(setup.keys, setup.retries_apply_once)

    def add_write(self, write: Write) -> None:
        number, ended_ms = write.number, write.due_ms + write.latency_ms
        while len(self._effects) <= number:  # a write with no row yet may have taken effect
            self._sent_ms.append(-math.inf)
            self._ended_ms.append(math.inf)
            self._effects.append(_ONCE)
        self._sent_ms[number] = write.sent_ms
        if write.outcome == "failed":
            self._effects[number] = _FAILED
        elif write.attempts > 1 and not self._retries_apply_once:
            self._effects[number] = _REPEATED
        if write.outcome == "ok":
            self._ended_ms[number] = ended_ms
            ends, starts = self._acknowledged[number % self._keys]
            place = bisect.bisect(ends, ended_ms)
            ends.insert(place, ended_ms)
            starts.insert(place, write.sent_ms)

    def add_read(self, read: Read) -> None:
        if read.outcome == "ok":
            self.reads += 1
            saw = _NOTHING if read.saw is None else read.saw
            span = read.attempt_ms, read.due_ms + read.latency_ms, saw, read.number
            self._reads[read.key].extend((*span, int(read.replica[1:])))

    def lag(self, key: int, saw: int | None, at_ms: float) -> Lag | None:
        """Counts only the writes that were sent after `saw` had ended, and ended before `at_ms`."""
        since_ms = -math.inf if saw is None else self._write(saw).ended_ms
        if saw is not None and self._effect(saw) == _REPEATED:
            return None
        ends, starts = self._acknowledged[key]
        between = range(bisect.bisect(ends, since_ms), bisect.bisect_left(ends, at_ms))
        later = [place for place in between if starts[place] > since_ms]
        return Lag(at_ms - ends[later[0]], len(later)) if later else None

    def could_hold(self, key: int, saw: int) -> bool:
        """Whether write `saw` went to this key, and was not refused."""
        return saw >= 0 and saw % self._keys == key and self._effect(saw) != _FAILED

    def contradiction(self, linearizable: bool = True) -> Contradiction | None:
        """Unless they must be `linearizable`, reads may see any write that had been sent."""
        for key in sorted(self._reads):
            cells = iter(self._reads[key])
            reads = [
                _Span(sent_ms, ended_ms, int(saw), int(number), int(replica))
                for sent_ms, ended_ms, saw, number, replica in zip(*[cells] * 5, strict=True)
            ]
            if found := self._impossible_read(key, reads):
                return found
            if linearizable and (zones := _clashing(self._zones(key, reads))):
                return self._no_order(key, *zones)
        return None

    def _write(self, number: int) -> _Span:
        if number == _NOTHING:
            return _Span(-math.inf, -math.inf, number)
        if not 0 <= number < len(self._effects):
            return _Span(-math.inf, math.inf, number)
        return _Span(self._sent_ms[number], self._ended_ms[number], number)

    def _effect(self, number: int) -> int:
        return self._effects[number] if 0 <= number < len(self._effects) else _ONCE

    def _impossible_read(self, key: int, reads: list[_Span]) -> Contradiction | None:
        for read in reads:
            if (saw := read.value) == _NOTHING:
                continue
            if saw < 0:
                return self._shown(key, f"{_name(read)}, shows that the data are damaged", read)
            if not self.could_hold(key, saw):
                why = "was refused" if saw % self._keys == key else "went to another key"
                return self._shown(key, f"{_name(read)}, saw one that {why}", read)
            if saw < len(self._sent_ms) and read.ended_ms < self._sent_ms[saw]:
                return self._shown(key, f"{_name(read)}, ended before that write began", read)
        return None

    def _zones(self, key: int, reads: list[_Span]) -> Iterator[_Zone]:
        zones: dict[int, _Zone] = {}
        for read in reads:
            if self._effect(read.value) == _REPEATED:
                again = read._replace(sent_ms=max(read.sent_ms, self._sent_ms[read.value]))
                yield _Zone(again, again)
                continue
            first, last = zones.get(read.value) or (self._write(read.value),) * 2
            zones[read.value] = _Zone(
                read if read.ended_ms < first.ended_ms else first,
                read if read.sent_ms > last.sent_ms else last,
            )
        yield from zones.values()
        for number in range(key, len(self._effects), self._keys):
            if number not in zones and (write := self._write(number)).ended_ms < math.inf:
                yield _Zone(write, write)

    def _no_order(self, key: int, one: _Zone, other: _Zone) -> Contradiction:
        def before(earlier: _Zone, later: _Zone) -> str:
            first, last = (
                _name(span) + "," * (span.read is not None)
                for span in (earlier.first_to_end, later.last_to_begin)
            )
            return f"{first} ended before {last} began"

        words = before(other, one)
        if one.first_to_end.value != _NOTHING:
            words = f"{before(one, other)}, and {words}. No order of the two writes fits both"
        return self._shown(key, words, *one, *other)

    def _shown(self, key: int, words: str, *spans: _Span) -> Contradiction:
        """With the writes that the reads among `spans` saw."""
        every = {*spans, *(self._write(span.value) for span in spans)}
        operations = [
            Operation(
                name=_name(span),
                value=None if span.value == _NOTHING else span.value,
                sent_ms=span.sent_ms,
                ended_ms=span.ended_ms if span.ended_ms < math.inf else None,
            )
            for span in sorted(every, key=lambda span: span.sent_ms)
            if span.sent_ms > -math.inf
        ]
        return Contradiction(words=f"in key {key}, {words}", operations=operations)


def _clashing(zones: Iterator[_Zone]) -> tuple[_Zone, _Zone] | None:
    """Two zones of which each has an operation that ended before one of the other began."""
    lasting: list[_Zone] = []
    brief: list[_Zone] = []
    for zone in zones:
        lasts = zone.first_to_end.ended_ms < zone.last_to_begin.sent_ms
        (lasting if lasts else brief).append(zone)
    lasting.sort(key=lambda zone: zone.first_to_end.ended_ms)
    for one, other in itertools.pairwise(lasting):
        if other.first_to_end.ended_ms < one.last_to_begin.sent_ms:
            return one, other
    starts = [zone.first_to_end.ended_ms for zone in lasting]
    for zone in brief:
        place = bisect.bisect_left(starts, zone.last_to_begin.sent_ms)
        if place and zone.first_to_end.ended_ms < lasting[place - 1].last_to_begin.sent_ms:
            return lasting[place - 1], zone
    return None


def _name(span: _Span) -> str:
    value = f"write {span.value}" if span.value >= 0 else "a value that no one wrote"
    if span.read is None:
        return value
    saw = "no value" if span.value == _NOTHING else value
    return f"read {span.read} at r{span.replica}, which saw {saw}"
