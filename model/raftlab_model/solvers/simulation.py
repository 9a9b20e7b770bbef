"""A seeded discrete-event simulator for SANs.

It takes the models that the chain solvers cannot: those with delays that are not phase-type, and
those with too many states. Each enabled timed activity has a *clock*, the time at which it is due.
The earliest fires, and the others are then kept, cancelled, restarted or rescaled.

An event loop in Python would be slow, so a batch of replications advances together, as arrays, by
one event each per iteration. The model's own functions run only when a marking or a firing is first
met, and their results are cached in tables.

Source: the clocks are those of a generalized semi-Markov process, as in Glynn, "A GSMP Formalism
for Discrete Event Systems", Proceedings of the IEEE 77 (1989).
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.san.arrays import Floats, GrowingArray, Ints, spans, time_points
from raftlab_model.san.definition import SAN
from raftlab_model.san.firing import Branches, Firing, Tokens, error_in_marking, owner_of, reward_of
from raftlab_model.san.marking import ModelError, Predicate, Reward
from raftlab_model.san.symmetry import Symmetry
from raftlab_model.solvers.estimates import Simulation
from raftlab_records.errors import InputError
from raftlab_records.progress import Progress, silent

MAX_REPLICATIONS = 10_000_000
MAX_EVENTS = 1_000_000
_MAX_SAMPLES = 200_000_000
_BATCH = 4096
_MAX_CACHED_MARKINGS = 300_000  # markings; a model with a counter may never meet one twice
_CANCEL, _START, _RESCALE = range(3)


class Simulator:
    """Simulates one SAN repeatedly, and caches its markings and firings between runs."""

    def __init__(
        self,
        san: SAN,
        *,
        until: Predicate | None = None,
        rewards: Mapping[str, Reward] | None = None,
        interchangeable: Sequence[Sequence[str]] = (),
    ) -> None:
        """`until` and `rewards` are as in `simulate`.

        `interchangeable` has a list for each of several members that the model treats alike: its
        places and timed activities, in the same order for each. Markings that differ only by a
        permutation of the members are then merged, so a name no longer follows one member through a
        run. That the model does treat them alike is not checked.
        """
        firing = Firing(san)
        self._cache = _MarkingCache(
            firing, Symmetry(firing, interchangeable), until, dict(rewards or {})
        )

    def run(
        self,
        replications: int,
        *,
        horizon: float | None = None,
        times: ArrayLike = (),
        seed: int = 0,
        max_events: int = MAX_EVENTS,
        progress: Progress = silent,
    ) -> Simulation:
        """Run `replications` and return their `Simulation`. The arguments are as in `simulate`.

        Earlier runs have no effect on the result.
        """
        points, cache = time_points(times), self._cache
        places, rewards = cache.firing.places, cache.reward_functions
        if horizon is None:
            horizon = float(points.max()) if len(points) else math.inf
        check_replications(replications, seed)
        if not horizon >= points.max(initial=0):
            raise InputError(f"The horizon, {horizon}, is negative or before a time point.")
        if cache.until is None and horizon == math.inf:
            raise InputError("A simulation needs an end: give `until`, `horizon` or `times`.")
        if replications * (len(points) * len(rewards) + len(places)) > _MAX_SAMPLES:
            raise InputError("Too many samples to hold: use fewer replications or time points.")
        run = _Replications(cache, replications, horizon, points, seed)
        try:
            for first in range(0, replications, _BATCH):
                run.batch(np.arange(first, min(first + _BATCH, replications)), max_events, progress)
        except BaseException:
            cache.clear()  # the error may have left its tables half updated
            raise
        in_given_order = np.argsort(np.argsort(points))
        return Simulation(
            horizon,
            run.passage_times,
            dict(zip(places, run.final.T, strict=True)),
            {name: run.sampled[:, in_given_order, k] for k, name in enumerate(rewards)},
            dict(zip(rewards, run.accumulated.T, strict=True)),
            run.events,
        )


def simulate(
    san: SAN,
    replications: int,
    *,
    until: Predicate | None = None,
    horizon: float | None = None,
    times: ArrayLike = (),
    rewards: Mapping[str, Reward] | None = None,
    seed: int = 0,
    max_events: int = MAX_EVENTS,
    progress: Progress = silent,
) -> Simulation:
    """Simulate `san` independently `replications` times, and return the `Simulation`.

    A replication ends at the first stable marking where `until` holds, or at `horizon`, which
    defaults to the latest of `times`. Both are in the model's unit of time. `rewards` maps names to
    functions of the marking; each is integrated over the run and sampled at `times`. The same
    `seed` gives the same result. Raises ModelError if a replication needs more than `max_events`
    timed firings.

    Replications advance together, so many short ones are much faster than one long one. Each new
    marking costs Python calls, so a model that counts its members is faster than one that names
    them.
    """
    return Simulator(san, until=until, rewards=rewards).run(
        replications,
        horizon=horizon,
        times=times,
        seed=seed,
        max_events=max_events,
        progress=progress,
    )


def check_replications(replications: int, seed: int) -> None:
    if not 1 <= replications <= MAX_REPLICATIONS:
        raise InputError(f"Replications must be 1 to {MAX_REPLICATIONS:,}, not {replications}.")
    if seed < 0:
        raise InputError(f"The seed must not be negative, and is {seed}.")


class _MarkingCache:
    """The markings met so far, and the results of each firing that has happened in one.

    A firing leads to a *choice* among *branches*. A branch is a stable marking, the permutation
    that sorted its members, and a list of *changes* to the clocks.
    """

    def __init__(
        self,
        firing: Firing,
        symmetry: Symmetry,
        until: Predicate | None,
        rewards: dict[str, Reward],
    ) -> None:
        self.firing, self.symmetry = firing, symmetry
        self.until, self.reward_functions = until, rewards
        self._index_of = {activity.name: k for k, (activity, _) in enumerate(firing.timed)}
        self.clear()

    def clear(self) -> None:
        self._numbers: dict[Tokens, int] = {}
        self._scales: list[dict[int, float]] = []  # of the enabled activities
        self.tokens: list[Tokens] = []
        self.ends = GrowingArray(bool)
        self.rewards = GrowingArray(float, len(self.reward_functions))
        self.choice = GrowingArray(
            np.int32, max(len(self.firing.timed), 1)
        )  # by marking and activity

        self.choices = GrowingArray(np.int64, 2)  # first branch, last branch
        self.thresholds = GrowingArray(float)  # cumulative probability within the choice
        self.branches = GrowingArray(np.int64, 4)  # marking, permutation, first change, count
        self.changes = GrowingArray(np.int64, 2)  # activity, kind
        self.factors = GrowingArray(float)  # by change: multiplies the sample or the time left
        self.start = self._add_choice(self.firing.initial(), {})

    def number(self, tokens: Tokens) -> int:
        """Return a marking's number. A new marking is evaluated and added first."""
        number = self._numbers.setdefault(tokens, len(self.tokens))
        if number < len(self.tokens):
            return number
        marking, owner, values = self.firing.marking(tokens), "`until`", []
        try:
            ends = self.until is not None and bool(self.until(marking))
            for name, reward in self.reward_functions.items():
                owner = f"Reward '{name}'"
                values.append(reward_of(reward, marking))
        except Exception as error:
            raise error_in_marking(owner, vars(marking), error) from error
        scales = [] if ends else self.firing.scales(tokens)
        self._scales.append({k: scale for k, scale in enumerate(scales) if scale < math.inf})
        self.tokens.append(tokens)
        self.ends.extend([ends])
        self.rewards.extend([values])
        self.choice.extend([[-1]])
        return number

    def choices_after(self, markings: Ints, activities: Ints) -> Ints:
        """Return the choice that follows each activity's firing in its marking."""
        at = markings * self.choice.values.shape[1] + activities
        new = self.choice.values.take(at) < 0
        pairs = zip(markings[new].tolist(), activities[new].tolist(), strict=True)
        for marking, fired in dict.fromkeys(pairs):
            running = {k: scale for k, scale in self._scales[marking].items() if k != fired}
            branches = self.firing.fire(self.firing.timed[fired][0], self.tokens[marking])
            choice = self._add_choice(branches, running)
            self.choice.values[marking, fired] = choice
        found: Ints = self.choice.values.take(at)
        return found

    def pick(self, choices: Ints, rng: "np.random.Generator") -> Ints:
        """A random branch of each choice, by bisection."""
        low, high = np.ascontiguousarray(self.choices.values.take(choices, axis=0).T)
        searching = np.flatnonzero(low < high)
        draws = rng.random(len(searching))
        while len(searching):
            middle = (low[searching] + high[searching]) // 2
            above = draws >= self.thresholds.values[middle]
            low[searching[above]], high[searching[~above]] = middle[above] + 1, middle[~above]
            undecided = low[searching] < high[searching]
            searching, draws = searching[undecided], draws[undecided]
        picked: Ints = low
        return picked

    def _add_choice(self, branches: Branches, clocks: dict[int, float]) -> int:
        """Store a choice and return its number. `clocks` has the scales of those still running."""
        first = len(self.branches.values)
        for reached, restarts in branches:
            tokens, permutation = self.symmetry.sort(reached)
            marking, to = self.number(tokens), self.symmetry.targets[permutation]
            running = {to[k]: scale for k, scale in clocks.items()}
            scales, restarted = self._scales[marking], {to[self._index_of[n]] for n in restarts}
            changes = [(k, _CANCEL, 1.0) for k in running if k not in scales]
            for k, scale in scales.items():
                if k not in running or k in restarted:
                    changes.append((k, _START, scale))
                elif scale != running[k] and running[k]:
                    changes.append((k, _RESCALE, scale / running[k]))
            self.branches.extend([(marking, permutation, len(self.factors.values), len(changes))])
            self.changes.extend([change[:2] for change in changes])
            self.factors.extend([change[2] for change in changes])
        self.thresholds.extend(list(accumulate(branches.values())))
        self.choices.extend([(first, first + len(branches) - 1)])
        return len(self.choices.values) - 1


class _Replications:
    """The random generator and the results of one call of `Simulator.run`."""

    def __init__(
        self, cache: _MarkingCache, count: int, horizon: float, times: Floats, seed: int
    ) -> None:
        self._cache = cache
        self._horizon, self._times, self._rng = horizon, np.sort(times), np.random.default_rng(seed)
        self._timed = self._cache.firing.timed
        first_alike: dict[Hashable, int] = {}
        alike = [first_alike.setdefault(d.shape_key(), k) for k, (_, d) in enumerate(self._timed)]
        self._drawn_by = np.array(alike, np.int64)
        rewards = self._cache.rewards.values.shape[1]
        self.passage_times = np.full(count, math.inf)
        self.final = np.zeros((count, len(self._cache.firing.places)), np.int64)
        self.sampled = np.zeros((count, len(times), rewards))
        self.accumulated = np.zeros((count, rewards))
        self.events = 0

    def batch(self, active: Ints, max_events: int, progress: Progress) -> None:
        """Run the replications with these numbers to their end."""
        now, due = np.zeros(len(active)), np.full((len(active), max(len(self._timed), 1)), math.inf)
        choices, last = np.full(len(active), self._cache.start), int(active[-1]) + 1
        for _ in range(max_events + 1):
            markings = self._take_branches(choices, now, due)
            fired = due.argmin(axis=1)
            then = due[np.arange(len(active)), fired]
            over = (then > self._horizon) | (then == math.inf)
            passed = self._cache.ends.values[markings]
            if self.accumulated.size:
                self._collect_rewards(active, markings, now, np.where(over, math.inf, then), passed)
            if over.any():
                self.passage_times[active[passed]] = now[passed]
                distinct, back = np.unique(markings[over], return_inverse=True)
                self.final[active[over]] = np.array([self._cache.tokens[k] for k in distinct])[back]
                going = np.flatnonzero(~over)
                active, markings, fired, then, due = (
                    array.take(going, axis=0) for array in (active, markings, fired, then, due)
                )
                if not len(active):
                    return
            now = then
            left = len(active) - now.sum() / (self._horizon or 1)
            progress("Simulating", (last - left) / len(self.passage_times))
            self.events += len(active)
            due[np.arange(len(active)), fired] = math.inf
            if len(self._cache.tokens) > _MAX_CACHED_MARKINGS:
                tokens = self._cache.tokens
                self._cache.clear()
                markings = np.array([self._cache.number(tokens[k]) for k in markings])
            choices = self._cache.choices_after(markings, fired)
        raise ModelError(
            f"A replication is still running after {max_events:,} events, at time {now[0]:g}, "
            f"with '{self._timed[fired[0]][0].name}' firing. Shorten the horizon or raise "
            "max_events."
        )

    def _take_branches(self, choices: Ints, now: Floats, due: Floats) -> Ints:
        """Take a branch of each choice, set the clocks, and return the markings reached."""
        # Uses take() and flat indices, because numpy's fancy indexing would double the run time.
        cache, clocks, width = self._cache, due.reshape(-1), due.shape[1]
        branches = cache.branches.values.take(cache.pick(choices, self._rng), axis=0)
        markings, permutations, first, count = np.ascontiguousarray(branches.T)
        permuted = np.flatnonzero(permutations)
        sources = cache.symmetry.sources.values.take(permutations[permuted], axis=0)
        sources += width * permuted[:, None]
        due[permuted] = clocks.take(sources)
        rows, changes = np.repeat(np.arange(len(now)), count), spans(first, count)
        activities, kinds = np.ascontiguousarray(cache.changes.values.take(changes, axis=0).T)
        changed, work = rows * width + activities, np.full(len(rows), math.inf)
        rescaled = np.flatnonzero(kinds == _RESCALE)
        work[rescaled] = clocks[changed[rescaled]] - now[rows[rescaled]]
        started = np.flatnonzero(kinds == _START)
        drawn_by = self._drawn_by[activities[started]]
        for k in np.flatnonzero(np.bincount(drawn_by)):
            (activity, delay), alike = self._timed[k], started[drawn_by == k]
            try:
                work[alike] = delay.draw(self._rng, len(alike))
            except ModelError as error:
                raise ModelError(f"{owner_of(activity)}: {error}.") from None
        clocks[changed] = now.take(rows) + work * cache.factors.values.take(changes)
        reached: Ints = markings
        return reached

    def _collect_rewards(
        self, active: Ints, markings: Ints, now: Floats, then: Floats, passed: ArrayLike
    ) -> None:
        """Integrate and sample the rewards over each replication's stay from `now` until `then`."""
        rates = self._cache.rewards.values[markings]
        stay = np.where(passed, 0, np.minimum(then, self._horizon) - now)
        self.accumulated[active] += rates * np.where(rates != 0, stay[:, None], 0)
        if len(self._times):
            first = np.searchsorted(self._times, now)
            count = np.searchsorted(self._times, then) - first
            self.sampled[np.repeat(active, count), spans(first, count)] = np.repeat(rates, count, 0)
