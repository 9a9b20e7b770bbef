"""A cluster's history with known events, as the series of an answer of Prometheus."""

from dataclasses import dataclass, field

import numpy as np

from raftlab_fitting.observation.scrape import LEADER_CHANGES, ROUND_TRIPS, STARTED, SYNCS

SYNC_EDGES = [*(0.001 * 2**power for power in range(14)), np.inf]
TRIP_EDGES = [*(0.0001 * 2**power for power in range(16)), np.inf]
SYNC_S, SYNCS_A_STEP, TRIP_S = 0.003, 100, 0.0034


@dataclass
class MadeHistory:
    """Events are given by the number of the first scrape that shows them. Member 0 leads first."""

    end_s: float
    scrapes: int
    members: int = 3
    step_s: float = 15.0
    job: str = "etcd"
    stalls: list = field(default_factory=list)  # (member, scrape, seconds)
    changes: list = field(default_factory=list)  # (new leader, scrape)
    restarts: list = field(default_factory=list)  # (member, scrape)
    unscraped: list = field(default_factory=list)  # (member, first, end)

    def series(self):
        for member in range(self.members):
            times = self.end_s - self.step_s * np.arange(self.scrapes)[::-1] - member
            kept = np.ones(self.scrapes, bool)
            for _, first, end in (each for each in self.unscraped if each[0] == member):
                kept[first:end] = False
            for name, labels, values in self._metrics(member, times):
                labels |= {"__name__": name, "job": self.job, "instance": f"m{member}:2379"}
                points = zip(times[kept].tolist(), map(str, values[kept].tolist()), strict=True)
                yield {"metric": labels, "values": list(points)}

    def _metrics(self, member, times):
        ones, born, leads = np.ones(self.scrapes), np.zeros(self.scrapes, int), member == 0
        for _, at in sorted(each for each in self.restarts if each[0] == member):
            born[at:] = at

        def counter(added):
            return np.cumsum(added) - np.append(0, np.cumsum(added))[born]

        def events(pairs):
            added = np.zeros(self.scrapes)
            for at, amount in pairs:
                added[at] += amount
            return added

        def histogram(name, labels, edges, usual, rare):
            for edge in edges:
                added = ones * sum(count for count, seconds in usual if seconds <= edge)
                added += events((at, seconds <= edge) for at, seconds in rare)
                le = "+Inf" if np.isinf(edge) else f"{edge:g}"
                yield f"{name}_bucket", labels | {"le": le}, counter(added)
            yield f"{name}_count", dict(labels), counter(added)
            added = ones * sum(count * seconds for count, seconds in usual) + events(rare)
            yield f"{name}_sum", dict(labels), counter(added).round(6)

        own = [(at, seconds) for whose, at, seconds in self.stalls if whose == member]
        yield from histogram(SYNCS, {}, SYNC_EDGES, [(SYNCS_A_STEP, SYNC_S)], own)
        for peer in set(range(self.members)) - {member}:
            probes = [(1, TRIP_S), (1, 2 * TRIP_S)]  # the second prober dials first
            yield from histogram(ROUND_TRIPS, {"To": f"{self.job}{peer}"}, TRIP_EDGES, probes, [])
        leading = ones * leads
        for leader, at in self.changes:
            leading[at:] = leader == member
        yield "etcd_server_is_leader", {}, leading
        yield LEADER_CHANGES, {}, 1 + counter(events((at, 1) for _, at in self.changes))
        yield STARTED, {}, times[born] - self.step_s
        yield "etcd_server_proposals_committed_total", {}, np.cumsum(ones * SYNCS_A_STEP)
        yield "etcd_server_id", {"server_id": f"{self.job}{member}"}, ones
        yield "etcd_server_version", {"server_version": "3.5.9"}, ones
        yield "etcd_server_is_learner", {}, 0 * ones


def answer(series):
    return {"status": "success", "data": {"resultType": "matrix", "result": list(series)}}
