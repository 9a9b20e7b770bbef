"""One client's write: how it commits, and how it is lost, timed out and sent again."""

from functools import partial

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.election import Election
from raftlab_model.calibrated.timings import Timings
from raftlab_model.san.definition import SAN
from raftlab_model.san.delays import Deterministic, Sampled
from raftlab_model.san.marking import Effect, Marking

(
    SERVED,  # its write is acknowledged
    EARLIER,  # busy with a write from before the failure, which ends no outage
    QUEUED,  # behind the work of another client's write
    SENDING,
    STALLED,  # at the leader, which has no majority
    COMMITTING,
    ORPHANED,  # held by a follower until there is a leader again
    HANGING,  # lost, with no sign of it
    SEARCHING,
) = range(9)


class Client:
    def __init__(self, cluster: Cluster, timings: Timings, election: Election, state: int) -> None:
        self._cluster = cluster
        self.san = SAN("client", client=state)

        def commits(m: Marking) -> bool:
            return election.serving(m) and election.has_majority(m)

        def arrive(m: Marking) -> None:
            m.client = COMMITTING if commits(m) else STALLED

        self.san.timed(
            "earlier_write_ends",
            Sampled(timings.rest_of_cycle),
            enabled=lambda m: m.client == EARLIER and commits(m),
            effect=partial(_become, SENDING),
        )
        self.san.timed(
            "other_write_makes_way",
            Sampled(timings.queueing),
            enabled=lambda m: m.client == QUEUED,
            effect=partial(_become, SENDING),
        )
        self.san.timed(
            "entry_reaches_followers",
            Sampled(timings.write_outward),
            enabled=lambda m: m.client == SENDING,
            effect=arrive,
        )
        self.san.timed(
            "majority_returns",
            Sampled(timings.catch_up),
            enabled=lambda m: m.client == STALLED and commits(m),
            effect=partial(_become, COMMITTING),
        )
        self.san.timed(
            "write_is_acknowledged",
            Sampled(timings.write_homeward),
            enabled=lambda m: m.client == COMMITTING,
            effect=partial(_become, SERVED),
        )
        self.san.timed(
            "follower_hears_of_leader",
            Sampled(timings.one_way),
            enabled=lambda m: m.client == ORPHANED and election.serving(m),
            effect=partial(_become, SEARCHING),
        )
        self.san.timed(
            "client_timeout",
            Deterministic(cluster.client_timeout_ms),
            enabled=lambda m: m.client not in (SERVED, SEARCHING),
            effect=partial(_become, SEARCHING),
        )
        self.san.timed(
            "client_finds_leader",
            Sampled(timings.search),
            enabled=lambda m: m.client == SEARCHING and election.serving(m),
            effect=partial(_become, SENDING),
        )

    def loses_entry(self, silent: bool) -> Effect:
        """The replica that it writes to has failed."""

        def effect(m: Marking) -> None:
            if m.client != SEARCHING:
                m.client = HANGING if silent else SEARCHING

        return effect

    def loses_leader(self, replicated: bool) -> Effect:
        """The leader has failed behind the follower that it writes to."""

        def effect(m: Marking) -> None:
            known = replicated if m.client in (SERVED, EARLIER) else m.client > SENDING
            if m.client not in (SEARCHING, HANGING, ORPHANED):
                dropped = self._cluster.habits.drops_forwarded_writes and not known
                m.client = HANGING if dropped else ORPHANED

        return effect

    def loses_majority(self, m: Marking) -> None:
        if m.client == SERVED:  # the next of its stream of writes
            m.client = STALLED


def _become(state: int, m: Marking) -> None:
    m.client = state
