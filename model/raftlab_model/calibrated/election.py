"""Leader election, replica by replica, with timers that keep running between events.

Replicas are alike, so the leader is anonymous: `leader` says that one of those up leads, and once
it has been heard no timer runs. Until then each replica has a `timer`, and a `vote` in the newest
term.
"""

from functools import partial
from math import comb

from raftlab_model.calibrated.announcement import FOLLOWS, LEADS, Announcement
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.timings import Timings
from raftlab_model.san.definition import SAN, Case
from raftlab_model.san.delays import Deterministic, Sampled, Uniform
from raftlab_model.san.marking import Marking

# Since when a timer runs. RESET lasts no time, and OVERDUE until there is a peer to ask.
OFF, HEARTBEAT, VOTE, CANDIDACY, BOOT, RESET, OVERDUE = range(7)
# BEHIND has not heard of the newest term; FREE has, and has not voted in it.
BEHIND, FREE, SPENT, ASKING = range(4)
_LEASE_STEPS = 4


class Election:
    def __init__(
        self, cluster: Cluster, failures: Failures, timings: Timings, short_logs: int = 0
    ) -> None:
        self._cluster, self._habits = cluster, cluster.habits
        self._replicas = range(cluster.replicas)
        self.san = SAN(
            "election", up=cluster.replicas, leader=1, counting=0, leader_lost=0, lease=0, resets=0
        )
        self.san.place("unheard")  # from a won ballot until the winner's first heartbeat arrives
        announcement = Announcement(self.san, cluster, failures, timings)
        self.down = self._places("down")
        self._timer, self._vote = self._places("timer"), self._places("vote")
        self._short_log = self._places("short_log", short_logs)
        self.san.timed(
            "last_heartbeat",
            Sampled(timings.last_heartbeat),
            take="leader_lost",
            effect=self._wait,
            cases=announcement.may_be_lost,
        )
        self.san.timed("timers_reset", Deterministic(0), take="resets", effect=self._restart_timers)
        self.san.timed(
            "votes_return",
            Sampled(timings.votes_return),
            take="counting",
            cases=announcement.may_be_owed_by_winner,
        )
        self.san.timed(
            "first_heartbeat",
            Sampled(timings.one_way),
            enabled=lambda m: m.unheard and not m.counting,
            effect=self._follow,
        )
        timeouts = {
            "heartbeat": (HEARTBEAT, Sampled(timings.timeout_after_heartbeat)),
            "vote": (VOTE, Sampled(timings.timeout)),
            "candidacy": (CANDIDACY, Sampled(timings.timeout_after_candidacy)),
            "boot": (BOOT, Sampled(timings.timeout_after_boot)),
        }
        request = Sampled(timings.vote_request)
        for i in self._replicas:
            for name, (since, delay) in timeouts.items():
                self.san.timed(
                    f"timeout_after_{name}_{i}",
                    delay,
                    enabled=partial(_holds, self._timer[i], since),
                    effect=partial(self._stand, i),
                )
            self.san.timed(
                f"request_arrives_{i}",
                request,
                enabled=partial(_holds, self._vote[i], ASKING),
                cases=[
                    Case(partial(self._chance_leased, i, deaf), effect=partial(self._poll, i, deaf))
                    for deaf in range(cluster.replicas if self._habits.leases else 1)
                ],
            )
        if self._habits.leases:
            self._add_leases(timings)

    def serving(self, m: Marking) -> bool:
        return bool(m.leader) and not m.counting and m.mute != LEADS

    def has_majority(self, m: Marking) -> bool:
        return m.up >= self._cluster.majority

    def could_be(self, m: Marking, leader: bool) -> list[int]:
        """Any running replica could be a follower, and any with a whole log the leader."""
        settled = leader and not m.unheard
        return [i for i in self._running(m) if not (settled and m[self._short_log[i]])]

    def fail(self, victim: int, m: Marking, leader: bool, misses_writes: bool) -> None:
        if m.unheard:
            self._follow(m)
        m.up -= 1
        m[self.down[victim]], m[self._timer[victim]], m[self._vote[victim]] = 1, OFF, BEHIND
        if leader:
            m.leader, m.counting, m.leader_lost, m[self._short_log[victim]] = 0, 0, 1, 0
            m.mute = 0 if m.mute == LEADS else m.mute
        elif m.leader:
            m[self._short_log[victim]] = int(misses_writes)

    def rejoin(self, i: int, m: Marking) -> None:
        m.up += 1
        m[self.down[i]] = 0
        if m.leader:
            m[self._short_log[i]] = 0
            return
        m[self._timer[i]] = BOOT
        for other in self._running(m):
            if m[self._timer[other]] == OVERDUE:
                self._stand(other, m)

    def _places(self, name: str, marked: int = 0) -> list[str]:
        return [self.san.place(f"{name}_{i}", int(i < marked)) for i in self._replicas]

    def _running(self, m: Marking) -> list[int]:
        return [i for i in self._replicas if not m[self.down[i]]]

    def _wait(self, m: Marking) -> None:
        if m.leader:
            return
        m.lease = _LEASE_STEPS + 1 if self._habits.leases else 0
        for i in self._running(m):
            m[self._timer[i]] = m[self._timer[i]] or HEARTBEAT

    def _restart_timers(self, m: Marking) -> None:
        for timer in self._timer:
            if m[timer] == RESET:
                m[timer] = VOTE

    def _stand(self, i: int, m: Marking) -> None:
        if self._habits.waits_for_a_peer and m.up == 1:
            m[self._timer[i]] = OVERDUE
            return
        if m[self._vote[i]] != BEHIND:  # it opens a new term
            if m.leader:
                self._depose(m)
            for vote in self._vote:
                m[vote] = BEHIND
        m[self._vote[i]], m[self._timer[i]] = ASKING, CANDIDACY

    def _poll(self, candidate: int, deaf: int, m: Marking) -> None:
        """Its request reaches the others, `deaf` of whom still hold the old leader's lease."""
        ignoring = self._lease_holders(candidate, m)[:deaf]
        m[self._vote[candidate]] = SPENT
        backers = {candidate}
        for i in self._running(m):
            if i in ignoring or m[self._vote[i]] >= SPENT:
                continue
            grants = m[self._short_log[i]] >= m[self._short_log[candidate]]
            if grants or (self._habits.new_term_resets_timer and m[self._vote[i]] == BEHIND):
                m[self._timer[i]], m.resets = RESET, 1
            m[self._vote[i]] = SPENT if grants else FREE
            backers |= {i} if grants else set()
        if len(backers) >= self._cluster.majority:
            self._win(backers, m)

    def _win(self, backers: set[int], m: Marking) -> None:
        m.leader = m.counting = m.unheard = 1
        m.lease = m.resets = m.leader_lost = 0
        for i in self._replicas:
            # Only one that knows the term, and refused its vote, can still spoil it in time.
            refused = m[self._vote[i]] != BEHIND and i not in backers
            if refused and m[self._timer[i]] not in (RESET, OVERDUE):
                m[self._vote[i]] = SPENT
            else:
                m[self._timer[i]], m[self._vote[i]] = OFF, BEHIND

    def _follow(self, m: Marking) -> None:
        m.unheard = 0
        for i in self._replicas:
            m[self._timer[i]], m[self._vote[i]] = OFF, BEHIND
            m[self._short_log[i]] = m[self.down[i]]

    def _depose(self, m: Marking) -> None:
        """A winner that is not yet heard of loses to a newer term."""
        if m.counting:
            self._step_down(m)
        else:
            self._follow(m)
            m.leader_lost = 1  # its heartbeat is on its way
            m.leader, m.mute = 0, min(m.mute, FOLLOWS)

    def _step_down(self, m: Marking) -> None:
        """The leader becomes a follower, and every timer starts anew."""
        if m.unheard:
            self._follow(m)
        m.leader, m.counting, m.mute = 0, 0, min(m.mute, FOLLOWS)
        for i in self._running(m):
            m[self._timer[i]] = VOTE

    def _lease_holders(self, candidate: int, m: Marking) -> list[int]:
        since = OFF if m.leader_lost else HEARTBEAT
        return [i for i in self._running(m) if i != candidate and m[self._timer[i]] == since]

    def _chance_leased(self, candidate: int, deaf: int, m: Marking) -> float:
        holders = len(self._lease_holders(candidate, m))
        if m.leader_lost and self._habits.leases:
            return float(deaf == holders)
        if deaf > holders or not m.lease:
            return float(deaf == 0)
        # Of those whose lease has ended, the ones that drew the least timeout have stood already.
        ended = max(0.0, 1 - (m.lease - 0.5) / _LEASE_STEPS)
        low, high = self._cluster.election_ms
        tick = self._cluster.tick_ms
        each = (1 - ended) / (1 - ended * tick / max(high - low, tick, 1e-9))
        return comb(holders, deaf) * each**deaf * (1 - each) ** (holders - deaf)

    def _add_leases(self, timings: Timings) -> None:
        """Each lease ends on its holder's own tick, so they run out one by one over a tick."""
        low, tick = self._cluster.election_ms[0], self._cluster.tick_ms
        self.san.timed(
            "leases_start_to_end",
            Deterministic(max(0.0, low - tick - timings.head_start)),
            enabled=lambda m: m.lease > _LEASE_STEPS,
            take="lease",
        )
        self.san.timed(
            "more_leases_end",
            Deterministic(tick / _LEASE_STEPS),
            enabled=lambda m: m.lease <= _LEASE_STEPS,
            take="lease",
        )
        self.san.timed(
            "quorum_check_fails",
            Uniform(low, 2 * low),
            enabled=lambda m: m.leader and not self.has_majority(m),
            effect=self._step_down,
        )


def _holds(place: str, tokens: int, m: Marking) -> bool:
    return bool(m.__dict__[place] == tokens)
