"""A seeded discrete-event simulator. Many replications advance together, as arrays.

The model's own functions run once for each marking that is met; what they gave is then looked up.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from raftlab_model.san.arrays import Floats, Growing, Ints, spans, time_points
from raftlab_model.san.definition import SAN
from raftlab_model.san.firing import Branches, Firing, Tokens, blame, owner_of, reward_of
from raftlab_model.san.marking import ModelError, Predicate, Reward
from raftlab_model.san.symmetry import Symmetry
from raftlab_model.solvers.estimates import Simulation
from raftlab_records.errors import InputError
from raftlab_records.progress import Progress, silent

MAX_REPLICATIONS = 10_000_000
MAX_EVENTS = 1_000_000
_MAX_SAMPLES = 200_000_000
_BATCH = 4096
_MOST_REMEMBERED = 300_000  # markings; a model with a counter may never meet one twice
_CANCEL, _START, _STRETCH = range(3)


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
        self._known = _Known(firing, Symmetry(firing, interchangeable), until, dict(rewards or {}))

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
        points, known = time_points(times), self._known
        places, rewards = known.firing.places, known.reward_functions
        if horizon is None:
            horizon = float(points.max()) if len(points) else math.inf
        if not 1 <= replications <= MAX_REPLICATIONS:
            raise InputError(f"Replications must be 1 to {MAX_REPLICATIONS:,}, not {replications}.")
        if not horizon >= points.max(initial=0):
            raise InputError(f"The horizon, {horizon}, is negative or before a time point.")
        if known.until is None and horizon == math.inf:
            raise InputError("A simulation needs an end: give `until`, `horizon` or `times`.")
        if replications * (len(points) * len(rewards) + len(places)) > _MAX_SAMPLES:
            raise InputError("Too many samples to hold: use fewer replications or time points.")
        if seed < 0:
            raise InputError(f"The seed must not be negative, and is {seed}.")
        run = _Run(known, replications, horizon, points, seed)
        try:
            for first in range(0, replications, _BATCH):
                run.batch(np.arange(first, min(first + _BATCH, replications)), max_events, progress)
        except BaseException:
            known.forget()  # it may be half written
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
    """
    return Simulator(san, until=until, rewards=rewards).run(
        replications,
        horizon=horizon,
        times=times,
        seed=seed,
        max_events=max_events,
        progress=progress,
    )


class _Known:
    """The markings met so far, and what follows each firing that has happened in one."""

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
        self.forget()

    def forget(self) -> None:
        self._numbers: dict[Tokens, int] = {}
        self._scales: list[dict[int, float]] = []  # of the enabled activities
        self.tokens: list[Tokens] = []
        self.ends = Growing(bool)
        self.rewards = Growing(float, len(self.reward_functions))
        self.choice = Growing(np.int32, max(len(self.firing.timed), 1))  # by marking and activity
        # A choice is a run of branches, and a branch has a run of changes to the clocks.
        self.choices = Growing(np.int64, 2)  # first branch, last branch
        self.thresholds = Growing(float)  # cumulative probability within the choice
        self.branches = Growing(np.int64, 4)  # marking, move, first change, count of changes
        self.changes = Growing(np.int64, 2)  # activity, kind
        self.factors = Growing(float)
        self.start = self._add_choice(self.firing.initial(), {})

    def number(self, tokens: Tokens) -> int:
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
            raise blame(owner, vars(marking), error) from error
        scales = [] if ends else self.firing.scales(tokens)
        self._scales.append({k: scale for k, scale in enumerate(scales) if scale < math.inf})
        self.tokens.append(tokens)
        self.ends.extend([ends])
        self.rewards.extend([values])
        self.choice.extend([[-1]])
        return number

    def choices_after(self, markings: Ints, activities: Ints) -> Ints:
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

    def pick(self, choices: Ints, rng: np.random.Generator) -> Ints:
        """A random branch of each choice, by bisection."""
        low, high = np.ascontiguousarray(self.choices.values.take(choices, axis=0).T)
        open_ = np.flatnonzero(low < high)
        draws = rng.random(len(open_))
        while len(open_):
            middle = (low[open_] + high[open_]) // 2
            above = draws >= self.thresholds.values[middle]
            low[open_[above]], high[open_[~above]] = middle[above] + 1, middle[~above]
            undecided = low[open_] < high[open_]
            open_, draws = open_[undecided], draws[undecided]
        picked: Ints = low
        return picked

    def _add_choice(self, branches: Branches, clocks: dict[int, float]) -> int:
        first = len(self.branches.values)
        for reached, restarts in branches:
            tokens, move = self.symmetry.sort(reached)
            marking, to = self.number(tokens), self.symmetry.targets[move]
            running = {to[k]: scale for k, scale in clocks.items()}
            scales, restarted = self._scales[marking], {to[self._index_of[n]] for n in restarts}
            changes = [(k, _CANCEL, 1.0) for k in running if k not in scales]
            for k, scale in scales.items():
                if k not in running or k in restarted:
                    changes.append((k, _START, scale))
                elif scale != running[k] and running[k]:
                    changes.append((k, _STRETCH, scale / running[k]))
            self.branches.extend([(marking, move, len(self.factors.values), len(changes))])
            self.changes.extend([change[:2] for change in changes])
            self.factors.extend([change[2] for change in changes])
        self.thresholds.extend(list(accumulate(branches.values())))
        self.choices.extend([(first, first + len(branches) - 1)])
        return len(self.choices.values) - 1


class _Run:
    def __init__(self, known: _Known, count: int, horizon: float, times: Floats, seed: int) -> None:
        self._known = known
        self._horizon, self._times, self._rng = horizon, np.sort(times), np.random.default_rng(seed)
        self._timed = self._known.firing.timed
        first_alike: dict[Hashable, int] = {}
        alike = [first_alike.setdefault(d.shape_key(), k) for k, (_, d) in enumerate(self._timed)]
        self._drawn_by = np.array(alike, np.int64)
        rewards = self._known.rewards.values.shape[1]
        self.passage_times = np.full(count, math.inf)
        self.final = np.zeros((count, len(self._known.firing.places)), np.int64)
        self.sampled = np.zeros((count, len(times), rewards))
        self.accumulated = np.zeros((count, rewards))
        self.events = 0

    def batch(self, who: Ints, max_events: int, progress: Progress) -> None:
        now, due = np.zeros(len(who)), np.full((len(who), max(len(self._timed), 1)), math.inf)
        choices, last = np.full(len(who), self._known.start), int(who[-1]) + 1
        for _ in range(max_events + 1):
            markings = self._follow(choices, now, due)
            fired = due.argmin(axis=1)
            then = due[np.arange(len(who)), fired]
            over = (then > self._horizon) | (then == math.inf)
            passed = self._known.ends.values[markings]
            if self.accumulated.size:
                self._collect(who, markings, now, np.where(over, math.inf, then), passed)
            if over.any():
                self.passage_times[who[passed]] = now[passed]
                distinct, back = np.unique(markings[over], return_inverse=True)
                self.final[who[over]] = np.array([self._known.tokens[k] for k in distinct])[back]
                going = np.flatnonzero(~over)
                who, markings, fired, then, due = (
                    array.take(going, axis=0) for array in (who, markings, fired, then, due)
                )
                if not len(who):
                    return
            now = then
            left = len(who) - now.sum() / (self._horizon or 1)
            progress("Simulating", (last - left) / len(self.passage_times))
            self.events += len(who)
            due[np.arange(len(who)), fired] = math.inf
            if len(self._known.tokens) > _MOST_REMEMBERED:
                tokens = self._known.tokens
                self._known.forget()
                markings = np.array([self._known.number(tokens[k]) for k in markings])
            choices = self._known.choices_after(markings, fired)
        raise ModelError(
            f"A replication is still running after {max_events:,} events, at time {now[0]:g}, "
            f"with '{self._timed[fired[0]][0].name}' firing. Shorten the horizon or raise "
            "max_events."
        )

    def _follow(self, choices: Ints, now: Floats, due: Floats) -> Ints:
        """Take a branch of each choice, set the clocks, and return the markings reached."""
        # take() and flat indices, since numpy's general indexing would be half of all the time.
        known, clocks, width = self._known, due.reshape(-1), due.shape[1]
        branches = known.branches.values.take(known.pick(choices, self._rng), axis=0)
        markings, moves, first, count = np.ascontiguousarray(branches.T)
        moved = np.flatnonzero(moves)
        sources = known.symmetry.sources.values.take(moves[moved], axis=0)
        sources += width * moved[:, None]
        due[moved] = clocks.take(sources)
        rows, changes = np.repeat(np.arange(len(now)), count), spans(first, count)
        activities, kinds = np.ascontiguousarray(known.changes.values.take(changes, axis=0).T)
        changed, work = rows * width + activities, np.full(len(rows), math.inf)
        stretched = np.flatnonzero(kinds == _STRETCH)
        work[stretched] = clocks[changed[stretched]] - now[rows[stretched]]
        started = np.flatnonzero(kinds == _START)
        drawn_by = self._drawn_by[activities[started]]
        for k in np.flatnonzero(np.bincount(drawn_by)):
            (activity, delay), alike = self._timed[k], started[drawn_by == k]
            try:
                work[alike] = delay.draw(self._rng, len(alike))
            except ModelError as error:
                raise ModelError(f"{owner_of(activity)}: {error}.") from None
        clocks[changed] = now.take(rows) + work * known.factors.values.take(changes)
        reached: Ints = markings
        return reached

    def _collect(
        self, who: Ints, markings: Ints, now: Floats, then: Floats, passed: ArrayLike
    ) -> None:
        rates = self._known.rewards.values[markings]
        stay = np.where(passed, 0, np.minimum(then, self._horizon) - now)
        self.accumulated[who] += rates * np.where(rates != 0, stay[:, None], 0)
        if len(self._times):
            first = np.searchsorted(self._times, now)
            count = np.searchsorted(self._times, then) - first
            self.sampled[np.repeat(who, count), spans(first, count)] = np.repeat(rates, count, 0)
