"""A restarted etcd member serves no client until it has announced itself through the log.

If the leader dies with the announcement, the member stays mute for seconds, yet votes and can be
elected. That takes failures seconds apart, so only Poisson runs have it, one member at a time.
"""

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.timings import Timings
from raftlab_model.san.definition import SAN, Case
from raftlab_model.san.delays import Deterministic, Exponential
from raftlab_model.san.marking import Marking

FOLLOWS, LEADS = 1, 2  # the tokens of `mute`, if a member is
_PATIENCE_MS = 5000  # and two election timeouts: etcd's request timeout


class Announcement:
    """Adds its activities to `san`, and offers cases for two of the election's."""

    def __init__(self, san: SAN, cluster: Cluster, failures: Failures, timings: Timings) -> None:
        san.place("mute")
        self.may_be_lost: list[Case] = []
        self.may_be_owed_by_winner: list[Case] = []
        if not cluster.habits.announces_itself or failures.schedule != "poisson":
            return
        connecting = timings.share_connecting

        def none_lost(m: Marking) -> float:
            others_down = max(0, cluster.replicas - 1 - m.up)
            return 1.0 if m.mute else (1 - connecting) ** others_down

        def mute_wins(m: Marking) -> float:
            return (m.mute == FOLLOWS) / m.up

        self.may_be_lost = [Case(none_lost), Case(lambda m: 1 - none_lost(m), put="mute")]
        self.may_be_owed_by_winner = [Case(mute_wins, put="mute"), Case(lambda m: 1 - mute_wins(m))]
        san.timed(
            "announcement_is_repeated",
            Deterministic(_PATIENCE_MS + 2 * cluster.election_ms[0]),
            enabled=lambda m: m.mute,
            effect=_speak,
        )
        san.timed(
            "mute_follower_restarts",
            Exponential(mean=failures.mttf_ms),
            enabled=lambda m: m.mute == FOLLOWS,
            effect=_speak,
        )


def _speak(m: Marking) -> None:
    m.mute = 0
