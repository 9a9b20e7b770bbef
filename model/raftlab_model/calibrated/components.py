"""The fitted inputs of the calibrated model: durations that no setting states.

Each is defined beside its name below. They are fitted from:

- Steady writes: write_cost, and forward_cost if they enter both at the leader and at a follower.
- Several cluster sizes, or writes while a follower is down for a set time: follower_cost. With one
  size, CPU accounting gives follower_cpu.
- A sweep: service_time, batch_cost and core_wait, as the three whose queue gives the p50, p90 and
  p99 at every load. They can stand in for each other, so each interval holds the other two fixed.
  Without a sweep, service_time comes from the run with the most writes a second.
- A sweep or steady reads: read_cost and local_read_cost.
- A sweep, or cases whose values differ by 4,000 bytes: byte_cost.
- `raftlab observe`: sync_time.
- Role changes: request_cost and vote_cost. The outage less the election gives search_cost, and
  clean stops of the leader give hand_over_cost.
- Repairs: detections, restarts and rejoin_cost. If at least five replicas failed alone, only their
  restarts count. Restarts whose logs differ by 1,000 entries give replay_cost.
- Replacements, whose largest logs or values are twice the smallest: the three replace costs.

A fit writes 41 quantiles. They come from the best-fitting distribution if there are 30 values and
it fits closely, and otherwise from the sample.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from raftlab_model.san.arrays import Floats
from raftlab_records.errors import InputError, choices
from raftlab_records.formats.parameters import Parameter

OPTIONAL = (
    "batch_cost",  # added to a write by each other one under way, since they travel in batches
    "core_wait",  # the mean length of the stretches in which the service_time is spent
    "byte_cost",  # added to a write by each SIZED_BYTES of its value
    "read_cost",  # of a linearizable read at the leader, beyond its time on links
    "local_read_cost",  # of a read from one replica's own copy
    "hand_over_cost",  # from asking a leader to end until it tells a follower to stand
    # No model reads these three. They are the time until a new member has caught up:
    "replace_time",  # with no data
    "replace_entry_cost",  # added by each REPLAYED_ENTRIES in the log
    "replace_megabyte_cost",  # added by each million bytes of their values
)
"""A fit has these only if its runs show them, and they hold only beside that fit's write_cost."""
COMPONENTS = (
    "write_cost",  # of a write at a leader with two followers, beyond its time on links
    "follower_cost",  # added at the leader by each further follower
    "follower_cpu",  # the processor time that a follower spends on a write
    "service_time",  # the part of a write's cost in which the cluster can work on no other
    "sync_time",  # of the disk in service, on top of the write cost
    "forward_cost",  # added by entering at a follower
    "request_cost",  # from a timeout until the voters have the request, beyond its time on links
    "vote_cost",  # of the rest of a won ballot, beyond its time on links
    "search_cost",  # of asking the replicas who leads, and dialling that one
    "bundle_detect",  # without the wait for the next poll
    "process_detect",
    "bundle_restart",  # each restart is with an empty log, in a cluster of three
    "process_restart",
    "hardware_restart",
    "rejoin_cost",  # until a restarted replica hears its peers, beyond its time on links
    "replay_cost",  # added to a restart by each REPLAYED_ENTRIES in the log
    *OPTIONAL,
)
REPLAYED_ENTRIES = SIZED_BYTES = 1000


def levels(count: int) -> Floats:
    """The probabilities at which a table of `count` quantiles stands: closer in the tails."""
    return np.asarray((1 - np.cos(np.linspace(0, np.pi, count))) / 2)


@dataclass(frozen=True)
class Component:
    """A duration in milliseconds: a table of quantiles, or a constant if that has one entry."""

    quantiles: tuple[float, ...] = (0.0,)
    n: int = 0  # samples behind a table; 0 if it is taken as exact
    error: float = 0.0  # the standard error of a constant; of a table, that of its median by drift

    @classmethod
    def from_parameter(cls, parameter: Parameter) -> "Component":
        table = parameter.value if isinstance(parameter.value, tuple) else (parameter.value,)
        low, high = parameter.interval or (0.0, 0.0)
        quantiles = tuple(replace(parameter, value=entry).duration() for entry in table)
        found = cls(quantiles, parameter.n or 0, (high - low) / 3.92)
        ascending = sorted(found.quantiles) == list(found.quantiles)
        if not (
            found.quantiles and ascending and math.isfinite(sum(found.quantiles) + found.error)
        ):
            raise InputError("should be a finite duration, or a list of them in ascending order.")
        return found

    @cached_property
    def _levels(self) -> Floats:
        return levels(len(self.quantiles))

    def quantile(self, at: Floats) -> Floats:
        return np.interp(at, self._levels, self.quantiles)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.quantile(rng.random(count))

    @cached_property
    def median(self) -> float:
        return float(np.interp(0.5, self._levels, self.quantiles))

    @cached_property
    def mean(self) -> float:
        table = np.array(self.quantiles)
        if len(table) == 1:
            return self.quantiles[0]
        return float(np.diff(self._levels) @ (table[1:] + table[:-1]) / 2)

    def scaled(self, factor: float) -> "Component":
        return replace(self, quantiles=tuple(factor * ms for ms in self.quantiles))

    def at_bound(self, side: int, more_data: float = 1.0) -> "Component":
        """The slow (1) or the quick (-1) end of its 95% interval, given `more_data` times as much.

        A table never goes beyond the longest or the shortest time in it.
        """
        from scipy.special import betaincinv

        median = max(0.0, self.median + side * 1.96 * self.error / math.sqrt(more_data))
        if len(self.quantiles) == 1:
            return Component((median,))
        at = self._levels
        if self.n:
            below = at * self.n * more_data
            at = betaincinv(below + 0.5, self.n * more_data - below + 0.5, 0.5 + side * 0.475)
            at = side * np.maximum(side * at, side * self._levels)
        factor = median / self.median if self.median else 1.0
        return Component(tuple((factor * self.quantile(at)).tolist()))

    def resampled(self, rng: np.random.Generator) -> "Component":
        """What another measurement might have given: a Bayesian bootstrap, moved by `error`."""
        median = max(0.0, rng.normal(self.median, self.error))
        if len(self.quantiles) == 1:
            return Component((median,))
        at = self._levels
        if self.n:
            at = np.append(0, np.cumsum(rng.dirichlet(self.n * np.diff(self._levels))))
        factor = median / self.median if self.median else 1.0
        return Component(tuple((factor * self.quantile(at)).tolist()))


Components: TypeAlias = Mapping[str, Component]
"""By the names in COMPONENTS. One that is absent takes no time."""


def median_of(components: Components, name: str) -> float:
    return components[name].median if name in components else 0.0


def components_from(table: Mapping[str, Parameter], origin: str) -> dict[str, Component]:
    found = {}
    for name, parameter in table.items():
        try:
            if name not in COMPONENTS:
                raise InputError(f"unknown key. {choices(name, COMPONENTS)}")
            found[name] = Component.from_parameter(parameter)
        except InputError as error:
            raise InputError(f"{origin}.{name}: {error}") from None
    return found


def resampled(components: Components, rng: np.random.Generator) -> Components:
    return {name: components[name].resampled(rng) for name in sorted(components)}
