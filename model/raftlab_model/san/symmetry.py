"""Symmetry reduction for the simulator.

Markings that differ only by a permutation of interchangeable members behave alike. Sorting the
members by their tokens maps them all to one marking, so far fewer have to be evaluated.
"""

from collections.abc import Sequence

import numpy as np

from raftlab_model.san.arrays import GrowingArray
from raftlab_model.san.firing import Firing, Tokens
from raftlab_model.san.marking import ModelError


class Symmetry:
    """Sorts a marking's members, and numbers the permutations used. Number 0 is the identity.

    The members' clocks must be permuted with their tokens. For each permutation, `sources` says
    where each clock comes from, and `targets` where it goes.
    """

    def __init__(self, firing: Firing, members: Sequence[Sequence[str]]) -> None:
        places = {name: k for k, name in enumerate(firing.places)}
        timed = {activity.name: k for k, (activity, _) in enumerate(firing.timed)}
        names = [name for member in members for name in member]
        for name in names:
            if name not in places and name not in timed:
                raise ModelError(f"Interchangeable '{name}' is no place and no timed activity.")
        layouts = {tuple(name in places for name in member) for member in members}
        if len(layouts) > 1 or len(set(names)) < len(names):
            raise ModelError("Interchangeable members must list their own names, in one order.")
        self._places = [[places[n] for n in member if n in places] for member in members]
        self._clocks = [[timed[n] for n in member if n not in places] for member in members]
        self._numbers: dict[tuple[int, ...], int] = {}
        self.sources = GrowingArray(np.int64, max(len(timed), 1))
        self.targets: list[list[int]] = []
        self._permutation_number(tuple(range(len(members))))

    def sort(self, tokens: Tokens) -> tuple[Tokens, int]:
        """Return the marking with its members sorted, and the number of that permutation."""
        own = [[tokens[place] for place in places] for places in self._places]
        order = tuple(sorted(range(len(own)), key=own.__getitem__))
        ordered = list(tokens)
        for places, member in zip(self._places, order, strict=True):
            for place, count in zip(places, own[member], strict=True):
                ordered[place] = count
        return tuple(ordered), self._permutation_number(order)

    def _permutation_number(self, order: tuple[int, ...]) -> int:
        if order not in self._numbers:
            sources = np.arange(self.sources.values.shape[1])
            for clocks, member in zip(self._clocks, order, strict=True):
                sources[clocks] = self._clocks[member]
            self._numbers[order] = len(self.targets)
            self.sources.extend([sources])
            self.targets.append(np.argsort(sources).tolist())
        return self._numbers[order]
