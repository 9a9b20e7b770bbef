"""How long each activity takes, from the cluster's settings and the fitted components.

A method that takes `count` draws that many durations.
"""

import numpy as np
from numpy.random import Generator

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import REPLAYED_ENTRIES, Component, Components, median_of
from raftlab_model.calibrated.scaling import ballot_growth, crowding, growth, rejoin_growth
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.rows import CRASHES

# A returning replica greets its peers; then it is sent an append, refuses it, and gets the rest.
CONNECT_HOPS = CATCH_UP_HOPS = 3
_NONE = Component()
_A_CRASH = Failures()
_DRAWS = 2000


def quorum_round_trip(
    cluster: Cluster, rng: Generator, count: int, leader: int | None = None, down: int = 0
) -> Floats:
    """The round trip that completes a majority: an order statistic over the leader's links."""
    table = cluster.round_trips
    if not cluster.jitter_ms and table.min() == table.max():
        return np.full(count, table.min())
    trips = table[rng.integers(len(table), size=count) if leader is None else [leader] * count]
    trips += rng.uniform(-cluster.jitter_ms, cluster.jitter_ms, (2, *trips.shape)).sum(axis=0)
    if down:
        trips = rng.permuted(trips, axis=1)[:, down:]
    return np.asarray(np.sort(trips, axis=1)[:, cluster.majority - 2])


class Timings:
    """`components` may be replaced between simulations: the SAN's structure does not use them."""

    def __init__(
        self,
        cluster: Cluster,
        components: Components,
        failures: Failures = _A_CRASH,
        *,
        down: int = 0,
    ) -> None:
        """`down` followers are away while writes commit."""
        self.components = components
        self._cluster, self._failures, self._down = cluster, failures, down
        self._links = cluster.links.ravel()

    def become(self, other: "Timings") -> None:
        """Makes a SAN that was built on these timings draw those of `other`."""
        vars(self).update(vars(other))

    @property
    def head_start(self) -> float:
        """A last heartbeat can lie this far before t = 0, so the SAN delays it by as much."""
        return self._cluster.heartbeat_ms

    def one_way(self, rng: Generator, count: int) -> Floats:
        jitter = self._cluster.jitter_ms
        link = self._links[rng.integers(len(self._links), size=count)]
        return np.maximum(link + rng.uniform(-jitter, jitter, count), 0)

    def write(self, rng: Generator, count: int, leader: int | None = None) -> Floats:
        """A whole write with no failure."""
        cluster = self._cluster
        links = quorum_round_trip(cluster, rng, count, leader, self._down)
        total = 2 * cluster.client_delay_ms + links + self._write_cost(rng, count)
        if cluster.entry == "leader":
            return total
        trips = cluster.round_trips.ravel() if leader is None else cluster.round_trips[leader]
        jitter = rng.uniform(-cluster.jitter_ms, cluster.jitter_ms, (2, count)).sum(axis=0)
        forward = rng.choice(trips, count) + jitter + self._median("forward_cost")
        at_leader = rng.random(count) < (cluster.entry == "any") / cluster.replicas
        return np.asarray(total + np.where(at_leader, 0, forward))

    def write_outward(self, rng: Generator, count: int) -> Floats:
        return np.full(count, self._outward)

    def write_homeward(self, rng: Generator, count: int) -> Floats:
        return np.maximum(self.write(rng, count) - self._outward, 0)

    def queueing(self, rng: Generator, count: int) -> Floats:
        """A burst's request waits for the work that it finds. A sequential workload makes way."""
        if not self._cluster.write_gap_ms:
            return np.zeros(count)
        return np.maximum(self._write_cost(rng, count) - self.rest_of_cycle(rng, count), 0)

    def rest_of_cycle(self, rng: Generator, count: int) -> Floats:
        """From a random moment until the client's next write."""
        return rng.random(count) * self._cycle(rng, count)

    def last_heartbeat(self, rng: Generator, count: int) -> Floats:
        """Every write is a heartbeat too. The last one sent before a crash still arrives."""
        cycle, heartbeat = self._cycle(rng, count), self._cluster.heartbeat_ms
        if self._cluster.habits.counts_ticks:  # it beats on every tick, whatever else it has sent
            age = np.minimum(rng.random(count) * cycle, rng.random(count) * heartbeat)
        else:
            age = rng.random(count) * np.minimum(cycle, heartbeat)
        return self.head_start - age + self.one_way(rng, count)

    def timeout(self, rng: Generator, count: int) -> Floats:
        cluster = self._cluster
        drawn = rng.uniform(*cluster.election_ms, count)
        if cluster.habits.counts_ticks:  # the first tick comes at any moment of its period
            return drawn - cluster.tick_ms
        return drawn + rng.uniform(0, cluster.tick_ms, count)

    def timeout_after_heartbeat(self, rng: Generator, count: int) -> Floats:
        return np.maximum(self.timeout(rng, count) - self.head_start, 0)

    def timeout_after_candidacy(self, rng: Generator, count: int) -> Floats:
        """It stood on a tick, so no part of a tick is saved."""
        ticks = self._cluster.habits.counts_ticks
        return self.timeout(rng, count) + ticks * self._cluster.tick_ms / 2

    def timeout_after_boot(self, rng: Generator, count: int) -> Floats:
        """From when it can reach its peers."""
        cluster = self._cluster
        left = self.timeout_after_candidacy(rng, count) - self._connect(rng, count)
        if cluster.habits.hurries_after_boot:
            left -= cluster.election_ms[0] - 2 * cluster.tick_ms
        return np.asarray(np.maximum(left, rng.uniform(0, cluster.tick_ms, count)))

    def vote_request(self, rng: Generator, count: int) -> Floats:
        """Whoever times out before it arrives is a rival: this is the window for split votes."""
        return self.one_way(rng, count) + self._ballot("request_cost", rng, count)

    def votes_return(self, rng: Generator, count: int) -> Floats:
        trip = quorum_round_trip(self._cluster, rng, count, down=1)
        way_back: Floats = np.maximum(trip - self._links.mean(), 0)
        return way_back + self._ballot("vote_cost", rng, count)

    def search(self, rng: Generator, count: int) -> Floats:
        """Until the client's next survey has shown the new leader, and it has dialled."""
        trip = 2 * self._cluster.client_delay_ms
        wait = rng.uniform(0, max(self._cluster.retry_pause_ms, trip), count) + trip / 2
        if self._cluster.entry != "leader":
            wait += self.one_way(rng, count)
        wait += self._ballot("search_cost", rng, count)
        if self._cluster.habits.probes_followers:
            probe = quorum_round_trip(self._cluster, rng, count, down=1)
            return np.maximum(wait, probe + self._ballot("write_cost", rng, count))
        return wait

    def catch_up(self, rng: Generator, count: int) -> Floats:
        return CATCH_UP_HOPS * self.one_way(rng, count)

    def repair(self, rng: Generator, count: int) -> Floats:
        """From a failure until the replica can vote again."""
        slowdown = self._slowdown
        times = np.array(
            [self._repair(kind, slowdown, rng, count) for kind in self._failures.kinds]
        )
        return np.asarray(times[rng.integers(len(times), size=count), np.arange(count)])

    @property
    def share_connecting(self) -> float:
        """The part of a repair in which the replica runs again, and has yet to rejoin."""
        rng = np.random.default_rng(0)
        connecting = self._connect(rng, _DRAWS, self._slowdown).mean()
        return min(1.0, float(connecting / max(self.repair(rng, _DRAWS).mean(), 1e-9)))

    def _repair(self, kind: str, slowdown: float, rng: Generator, count: int) -> Floats:
        wait = np.full(count, self._failures.wait_ms(kind))
        if kind not in CRASHES:
            return wait
        if self._cluster.watches(kind):
            wait = self._draw(f"{kind}_detect", rng, count)
            if kind == "bundle":  # the end of a process is noticed without polling
                wait += rng.uniform(0, self._cluster.poll_ms, count)
        restart = slowdown * (self._draw(f"{kind}_restart", rng, count) + self._replay)
        return np.asarray(wait + restart + self._connect(rng, count, slowdown))

    @property
    def _slowdown(self) -> float:
        """By the other replicas that restart at the same time."""
        failures = self._failures
        others = (failures.count - 1) / len(failures.kinds)
        if failures.schedule == "poisson":
            work = np.mean([self._median(f"{kind}_restart") for kind in failures.kinds])
            work += self._replay + self._median("rejoin_cost")
            others = (self._cluster.replicas - 1) * float(work / (work + failures.mttf_ms))
        return crowding(self._cluster, self.components, 1 + others)

    @property
    def _replay(self) -> float:
        return self._median("replay_cost") * self._cluster.log_entries / REPLAYED_ENTRIES

    def _write_cost(self, rng: Generator, count: int) -> Floats:
        size = growth(self._cluster, self.components, self._down)
        return size * self._draw("write_cost", rng, count)

    def _ballot(self, name: str, rng: Generator, count: int) -> Floats:
        return ballot_growth(self._cluster, self.components) * self._draw(name, rng, count)

    def _connect(self, rng: Generator, count: int, slowdown: float = 1.0) -> Floats:
        greetings = self._draw("rejoin_cost", rng, count)
        greetings *= rejoin_growth(self._cluster, self.components, slowdown)
        return greetings + CONNECT_HOPS * self.one_way(rng, count)

    @property
    def _outward(self) -> float:
        hops = 1 if self._cluster.entry == "leader" else 2
        return self._cluster.client_delay_ms + hops * float(self._links.mean())

    def _cycle(self, rng: Generator, count: int) -> Floats:
        return np.maximum(self.write(rng, count), self._cluster.write_gap_ms)

    def _draw(self, name: str, rng: Generator, count: int) -> Floats:
        return self.components.get(name, _NONE).draw(rng, count)

    def _median(self, name: str) -> float:
        return median_of(self.components, name)
