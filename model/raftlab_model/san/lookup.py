"""Evaluates a model's Python functions on arrays of markings, with memoization.

Calling a gate for each of a million markings would be slow, but a gate reads only a few places. So
we record which places each function touches, and call it once for each distinct combination of
their tokens.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from raftlab_model.san.arrays import Floats, GrowingArray, Ints
from raftlab_model.san.firing import check_tokens, error_in_marking
from raftlab_model.san.marking import Effect, Marking, no_such_place

Rows: TypeAlias = NDArray[np.int32]
"""One marking a row, one place a column."""

_MAX_CACHED_RESULTS = 200_000


class Numbering:
    """Numbers distinct rows in the order in which they are first seen."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def __call__(self, rows: NDArray[Any]) -> tuple[Ints, Ints]:
        """The number of each row, and the positions of the rows that are new."""
        if not rows.size:
            keys = [b""] * len(rows)
        else:
            whole_row = f"V{rows.shape[1] * rows.itemsize}"
            keys = np.ascontiguousarray(rows).view(whole_row).ravel().tolist()
        known = self._numbers
        numbers = np.fromiter(map(known.get, keys, repeat(-1)), np.int64, len(keys))
        unknown = np.flatnonzero(numbers < 0)
        if not len(unknown):
            return numbers, unknown
        numbers[unknown] = [known.setdefault(keys[k], len(known)) for k in unknown.tolist()]
        return numbers, unknown[np.unique(numbers[unknown], return_index=True)[1]]


class _RecordingMarking(Marking):
    """Holds only the places touched so far, and fetches any other when it is read."""

    __slots__ = ("_columns", "_row")
    _columns: Any
    _row: Any

    def __getattr__(self, place: str) -> int:
        if place not in self._columns:
            raise AttributeError(no_such_place(place, self._columns))
        tokens = self.__dict__[place] = int(self._row[self._columns[place]])
        return tokens


class Lookup:
    """A memoized function from a marking to `width` numbers. `owner` names it in errors."""

    def __init__(
        self,
        owner: str,
        places: Mapping[str, int],
        function: Callable[[Marking], Sequence[float]],
        width: int = 1,
    ) -> None:
        self._owner, self._function, self._width = owner, function, width
        self._column_of = {place: column for column, place in enumerate(places)}
        self._reset_cache([])

    def __call__(self, rows: Rows) -> Floats:
        if len(self._numbering) > _MAX_CACHED_RESULTS:
            self._reset_cache(self._touched)
        if not self._columns and len(self._results.values):  # it is a constant
            return self._results.values.repeat(len(rows), axis=0)
        while True:
            numbers, new = self._numbering(rows[:, self._columns])
            if not len(new) or self._evaluate(rows[new]):
                return self._results.values[numbers]

    def _reset_cache(self, touched: list[str]) -> None:
        self._touched, self._columns = touched, [self._column_of[place] for place in touched]
        self._numbering, self._results = Numbering(), GrowingArray(float, self._result_width())

    def _result_width(self) -> int:
        return self._width

    def _evaluate(self, rows: Rows) -> bool:
        """Call the function on each row, and cache the results.

        Returns False if it touched a new place. The cache was keyed on too few places, so it has
        been cleared, and the caller must start again.
        """
        results, marking = [], _RecordingMarking({})
        marking._columns = self._column_of
        tokens = vars(marking)
        for row, counts in zip(rows, rows[:, self._columns].tolist(), strict=True):
            marking._row = row
            tokens.update(zip(self._touched, counts, strict=True))
            try:
                results.append(self._function(marking))
                if len(tokens) > len(self._touched):
                    check_tokens(tokens, self._column_of)
                    self._reset_cache(list(tokens))
                    return False
            except Exception as error:
                whole = dict(zip(self._column_of, row.tolist(), strict=True))
                raise error_in_marking(self._owner, whole, error) from error
        self._results.extend(results)
        return True


class EffectLookup(Lookup):
    """A memoized output gate. Its result is the new tokens of the places that it touches."""

    def __init__(self, owner: str, places: Mapping[str, int], effect: Effect) -> None:
        def tokens_after(marking: Marking) -> list[float]:
            effect(marking)
            check_tokens(vars(marking), places)
            return list(vars(marking).values())

        super().__init__(owner, places, tokens_after)

    def apply(self, rows: Rows) -> None:
        after = self(rows)
        rows[:, self._columns] = after

    def _result_width(self) -> int:
        return len(self._touched)
