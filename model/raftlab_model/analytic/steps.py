"""The milestones between a failure and the client's answer, and the steps from one to the next."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from raftlab_model.analytic.points import AtPoints
from raftlab_model.san.arrays import Floats, Ints


class Milestone(enum.IntEnum):
    """A round's number is added to ROUND_LOST, and a replica's index to LEADER."""

    START = 0
    CLIENT_TIMED_OUT = 100
    ROUND_LOST = 200
    LEADER = 300
    SERVED = 400

    @classmethod
    def of(cls, number: int) -> "Milestone":
        return cls(number // 100 * 100)


@dataclass
class Steps(AtPoints):
    """One step at each point, with that point's weight."""

    source: Ints
    target: Ints
    took_ms: Floats
    ends_at: Floats
    weight: Floats
    first_leader: Ints
    waited_ms: Floats  # before the start, by the write that was unanswered then

    @classmethod
    def joined(cls, parts: Sequence["Steps"], leader_shares: Floats) -> "Steps":
        """With each first leader weighted by its share."""
        whole = cls(*(np.concatenate([vars(p)[f.name] for p in parts]) for f in fields(cls)))
        whole.weight = whole.weight * leader_shares[whole.first_leader]
        return whole.at(np.flatnonzero(whole.weight))

    @property
    def ends(self) -> "Steps":
        """The last step of each path."""
        return self.at(np.flatnonzero(self.target == self.target.max()))

    def since_due(self) -> "Steps":
        """Timed from when the unanswered write was due, and not from the fault."""
        took_ms = self.took_ms + self.waited_ms * (self.source == Milestone.START)
        return replace(self, took_ms=took_ms, ends_at=self.ends_at + self.waited_ms)


@dataclass
class Walk(AtPoints):
    """How far the path at each point has come."""

    milestone: Ints
    reached_at: Floats
    rounds_lost: Ints
    weight: Floats
    first_leader: Ints
    waited_ms: Floats

    @classmethod
    def start(cls, leader: Ints, weight: Floats, waited_ms: Floats) -> "Walk":
        zeros = np.zeros(len(leader), np.int64)
        weight = weight / np.bincount(leader, weight)[leader]
        return cls(zeros + Milestone.START, zeros.astype(float), zeros, weight, leader, waited_ms)

    def reach(self, milestone: Ints | int, at: Floats) -> Steps:
        """Take a step at the points where `at` is finite."""
        moves, at = at < np.inf, np.maximum(at, self.reached_at)
        target, took_ms = np.broadcast_to(milestone, at.shape), at - self.reached_at
        own = self.weight, self.first_leader, self.waited_ms
        steps = Steps(self.milestone, target, took_ms, at, *own).at(np.flatnonzero(moves))
        self.milestone = np.where(moves, target, self.milestone)
        self.reached_at = np.where(moves, at, self.reached_at)
        return steps

    def lose_round(self, at: Floats, last_round: int) -> Steps:
        self.rounds_lost = self.rounds_lost + (at < np.inf)
        return self.reach(Milestone.ROUND_LOST + np.minimum(self.rounds_lost, last_round), at)
