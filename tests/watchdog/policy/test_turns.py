"""The watchdogs of one cluster, on a fake clock: they never restart two members at once."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from raftlab_watchdog.observation import CONTROLLER, Reach, RollCall, State
from tests.watchdog.policy.test_policy import RESTART, World
from tests.watchdog.policy.test_serving_policy import ANSWERS

BOOT_S, TURN_S = 60, 100
NEVER = 10**9  # its host is down, with its watchdog
# What the console says, and whether the member serves if its cluster has a majority.
AILMENTS = {
    None: (State.ACTIVE, True),
    "slow console": (Reach.SILENT, True),
    "hung": (Reach.SILENT, False),
    "404": (State.ACTIVE, False),
    "broken bundle": (State.RESOLVED, True),
}


class Cluster:
    """A restart takes BOOT_S, and cures the member's ailment."""

    def __init__(self, size=3, *, peers=True, own_url="/", wall_s=0, serving=True):
        urls = [f"http://127.0.0.{number + 2}/" for number in range(size - 1)] if peers else None
        table = {"url": f"http://127.0.0.1{own_url}", "peers": urls, "turn": f"{TURN_S}s"}
        self.members = [World(serving=serving, member=table) for _ in range(size)]
        self.by_console = not serving
        self.own_url_works, self.wall_s = own_url == "/", wall_s
        self.ailments, self.back_at = [None] * size, [0] * size
        self.second = self.most_restarting = 0
        self.restarts = []
        self.live(2)

    def serving(self):
        running = [self.second >= back for back in self.back_at]
        voting = sum(up and ill != "hung" for up, ill in zip(running, self.ailments, strict=True))
        majority = voting > len(self.members) // 2
        states = zip(running, self.ailments, strict=True)
        return [majority and up and AILMENTS[ailment][1] for up, ailment in states]

    def live(self, seconds):
        for _ in range(seconds):
            serving = self.answering() if self.by_console else self.serving()
            for place, member in enumerate(self.members):
                if self.back_at[place] != NEVER:
                    self._poll(place, member, serving)
            restarting = sum(self.second < back for back in self.back_at)
            self.most_restarting = max(self.most_restarting, restarting)
            self.second += 1

    def answering(self):
        states = zip(self.back_at, self.ailments, strict=True)
        return [self.second >= back and AILMENTS[ill][0] is State.ACTIVE for back, ill in states]

    def _poll(self, place, member, serving):
        member.now, policy, before = self.second * 1000.0, member.policy, len(member.actions)
        booting = self.second < self.back_at[place]
        serves = serving[place] and self.own_url_works
        member.alive(str(self.back_at[place]))
        if (CONTROLLER, RESTART) in member.remedies()[before:]:
            self.back_at[place], self.ailments[place] = self.second + BOOT_S, None
            self.restarts.append((self.second, place))
            return
        member.console(Reach.CLOSED if booting else AILMENTS[self.ailments[place]][0])
        if policy.wants_serving():
            failure = 404 if self.ailments[place] == "404" or not self.own_url_works else "hangs"
            answer = ANSWERS[200 if serves else failure]
            member.take(policy.on_serving(member.now, answer, member.now))
        if policy._turns:
            known = policy.known_to_serve(member.now)
            others, wall_ms = sum(serving) - serving[place], member.now + self.wall_s * 1000
            call = RollCall(serves if known is None else known, others, place, wall_ms)
            policy.on_peers(member.now, call if policy.wants_peers(member.now) else None)

    def alarms(self, place):
        return [note.detail for note in self.members[place].notes if note.event == "blocked"]


@pytest.mark.parametrize("serving", [True, False])
@pytest.mark.parametrize("ailment", ["slow console", "hung", "broken bundle"])
def test_members_that_all_ail_are_restarted_one_by_one_and_without_peers_never(ailment, serving):
    told, untold = Cluster(serving=serving), Cluster(peers=False, serving=serving)
    for cluster in (told, untold):
        cluster.ailments = [ailment] * 3
        cluster.live(12 * TURN_S)
    assert sorted(place for _, place in told.restarts) == [0, 1, 2] and all(told.serving())
    assert (told.most_restarting, untold.most_restarting) == (1, 0)
    assert "waits for its turn, number 2 of 3 in every 5min" in told.alarms(1)[0]


@pytest.mark.parametrize("size", [3, 5, 7])
def test_two_members_that_vote_and_do_not_serve_are_not_restarted_together(size):
    cluster = Cluster(size)
    cluster.ailments[:2] = ["404", "404"]
    cluster.live(8 * TURN_S)
    assert (len(cluster.restarts), cluster.most_restarting) == (2, 1)


@pytest.mark.parametrize("serving", [True, False])
@pytest.mark.parametrize("wall_s", range(0, 3 * TURN_S, 70))
def test_the_one_hung_member_waits_for_no_turn(wall_s, serving):
    cluster = Cluster(wall_s=wall_s, serving=serving)
    cluster.ailments[1] = "hung"
    cluster.live(200)
    assert cluster.restarts == [(2 + 61, 1)]
    assert cluster.alarms(1) == []


def test_a_member_that_serves_and_is_needed_is_left_alone_and_its_bundle_is_still_tried():
    cluster = Cluster()
    cluster.back_at[0], cluster.ailments[1] = NEVER, "broken bundle"
    cluster.live(250)
    assert cluster.restarts == []
    assert "it still serves" in cluster.alarms(1)[0]
    assert len(cluster.members[1].actions) > 3


def test_a_misspelt_url_in_every_file_restarts_one_member_at_a_time():
    cluster = Cluster(own_url="/misspelt")
    cluster.live(12 * TURN_S)
    assert cluster.restarts and cluster.most_restarting == 1


def test_members_whose_peers_are_asked_an_easier_question_are_restarted_one_at_a_time():
    cluster = Cluster(own_url="/strict")
    cluster.own_url_works = True
    cluster.live(2)
    cluster.own_url_works = False
    cluster.live(12 * TURN_S)
    assert cluster.restarts and cluster.most_restarting == 1


def test_a_member_whose_place_is_unknown_takes_no_turn():
    world = World(member={"url": "http://127.0.0.1/", "peers": ["http://127.0.0.2/"]})
    for _ in range(2000):
        world.run(1, Reach.SILENT)
        world.policy.on_peers(world.now, RollCall(False, 0, None, world.now, "no such name"))
    assert world.actions == []
    assert "until every member's name resolves (no such name)" in world.notes[-1].detail


def test_a_slow_poll_does_not_miss_the_turn():
    cluster = Cluster()
    policy = cluster.members[0].policy
    assert policy.controller_interval(2000, 60_000) == 60_000
    cluster.ailments[0] = "slow console"
    cluster.live(2)
    assert policy.controller_interval(4000, 60_000) < TURN_S * 1000 / 10


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    size=st.sampled_from([2, 3, 5]),
    serving=st.booleans(),
    wall_s=st.integers(0, 5 * TURN_S),
    blows=st.lists(
        st.tuples(st.integers(0, 4), st.sampled_from(list(AILMENTS)), st.integers(0, 150)),
        min_size=2,
        max_size=8,
    ),
)
def test_whatever_ails_them_two_are_never_restarting(size, serving, wall_s, blows):
    cluster = Cluster(size, wall_s=wall_s, serving=serving)
    for place, ailment, seconds in blows:
        cluster.ailments[place % size] = ailment
        cluster.live(seconds)
    cluster.live(8 * TURN_S)
    assert cluster.most_restarting <= 1
