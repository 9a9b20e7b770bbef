"""The policy with [serving], on a fake clock."""

import pytest

from raftlab_watchdog.observation import CONTROLLER, Observation, Reach, RollCall, State
from raftlab_watchdog.policy.episodes import Note
from tests.watchdog.policy.test_policy import RESTART, World

PEERS = ["http://127.0.0.2/", "http://127.0.0.3/"]
ANSWERS = {
    200: Observation(Reach.ANSWERED),
    401: Observation(Reach.REFUSED, detail="HTTP 401"),
    404: Observation(Reach.FAILING, detail="HTTP 404"),
    503: Observation(Reach.FAILING, detail="HTTP 503"),
    "hangs": Observation(Reach.SILENT, detail="hangs"),
}


class Member(World):
    def __init__(self, peers=(), **settings):
        table = {"url": "http://127.0.0.1/", "peers": None if peers is None else list(peers)}
        super().__init__(serving=True, member=table, **settings)
        self.peers = peers

    def serve(self, answer, asked_at=None):
        asked_at = self.now if asked_at is None else asked_at
        self.take(self.policy.on_serving(self.now, ANSWERS[answer], asked_at))

    def live(self, seconds, answer, state=State.ACTIVE, majority=False):
        """Every probe once a second, each only if the policy wants it."""
        for _ in range(seconds):
            self.alive()
            self.console(state)
            if self.policy.wants_serving():
                self.serve(answer)
            if self.peers:
                serves = self.policy.known_to_serve(self.now)
                call = RollCall(serves, len(self.peers) * majority, 0, self.now)
                self.policy.on_peers(self.now, call if self.policy.wants_peers(self.now) else None)
            self.now += 1000

    def alarms(self):
        return [note.detail for note in self.notes if note.event == "blocked"]


def serving(peers=(), **settings):
    member = Member(peers, **settings)
    member.live(1, 200)
    assert member.events()[-1] == "ready"
    member.now, member.notes = 0.0, []
    return member


def test_a_bundle_is_repaired_when_it_serves_and_the_moment_of_active_is_kept():
    member = serving()
    member.live(1, 200, State.RESOLVED)
    assert not member.policy.wants_serving()
    member.live(3, 404)
    member.serve(200, asked_at=999)  # sent before it was Active
    assert member.policy.serving_interval(member.now, 100) == 80
    member.live(2, 200)
    assert member.notes[2:] == [
        Note("active", "bundle", "b", 1, 1000),
        Note("repaired", "bundle", "b", 1, 4000),
    ]
    assert [member.policy.serving_interval(member.now, poll) for poll in (9, 5000)] == [1000, 5000]


def test_one_bundle_is_repaired_while_another_stays_down():
    member = Member()
    member.live(1, 200, {"a": State.RESOLVED, "b": State.STARTING})
    member.live(1, 200, {"a": State.ACTIVE, "b": State.STARTING})
    assert (member.notes[-1].event, member.notes[-1].subject) == ("repaired", "a")


def test_a_bundle_that_is_active_for_a_moment_in_a_boot_is_no_repair():
    member = serving()
    member.gone()
    member.live(8, 404, Reach.CLOSED)
    member.live(1, 404)
    member.live(10, 404, State.WAITING)
    member.live(2, 404)
    member.serve(200, asked_at=18_999)
    member.live(1, 200)
    assert member.notes[2:] == [
        Note(event, "process", "", 1, ms)
        for event, ms in (
            ("active", 8000),
            ("inactive", 9000),
            ("active", 19_000),
            ("repaired", 21_000),
        )
    ]


def test_a_bundle_that_drops_out_before_it_serves_stays_in_its_episode():
    member = serving()
    member.live(1, 404, State.RESOLVED)
    member.live(1, 404)
    member.live(2, 200, State.WAITING)
    member.serve(200)
    assert member.notes[3:] == [Note("inactive", "bundle", "b", 1, 2000, "Waiting")]


@pytest.mark.parametrize("peers", [[], PEERS])
def test_a_member_that_is_active_and_answers_404_is_restarted(peers):
    member = serving(peers)
    member.live(1, 404, State.RESOLVED)
    member.live(62, 404, majority=True)
    assert member.actions[1:] == [(62_000, CONTROLLER, RESTART)]
    assert member.notes[3] == Note(
        "abandoned", "bundle", "b", 1, 62_000, "not serving for 60s: HTTP 404"
    )
    member.live(1, 404, Reach.CLOSED)
    member.live(1, 200)
    assert member.notes[-1] == Note("repaired", "process", "", 2, 2000)
    assert member.alarms() == []


@pytest.mark.parametrize(
    ("peers", "answer", "state", "reason"),
    [
        *((PEERS, answer, "Active", "may only lack a majority") for answer in (404, 503, "hangs")),
        *((None, answer, "Active", "gives no peers") for answer in (404, 503, "hangs")),
        *(
            (peers, 404, state, "may only lack a majority")
            for peers in (None, PEERS)
            for state in ("Waiting", "GracePeriod")
        ),
    ],
)
@pytest.mark.parametrize("booting", [False, True])
def test_a_member_without_a_majority_is_never_restarted(peers, answer, state, reason, booting):
    member = serving(peers)
    if booting:
        member.gone()
        member.actions.clear()
    member.live(1000, answer, State(state))
    (alarm,) = member.alarms()
    assert reason in alarm
    member.live(59, answer, State(state), majority=True)  # it needs a while to follow its peers
    member.live(1, 200, majority=True)
    assert member.actions == []
    member.live(1000, answer, State(state))
    assert member.alarms() == [alarm, alarm] and member.actions == []


@pytest.mark.parametrize("answer", [503, "hangs"])
@pytest.mark.parametrize("peers", [[], PEERS])
def test_any_failure_to_serve_is_repaired_if_there_is_a_majority(peers, answer):
    member = serving(peers)
    member.live(62, answer, majority=True)
    assert member.actions == [(61_000, CONTROLLER, RESTART)]


@pytest.mark.parametrize("peers", [[], PEERS])
def test_a_bundle_that_waits_beside_a_majority_is_restarted(peers):
    member = serving(peers, stuck_limit="100s")
    member.live(101, 404, State.WAITING, majority=True)
    assert member.actions == [(100_000, "b", RESTART)]


def test_a_majority_that_comes_and_goes_restarts_nothing():
    member = serving(PEERS)
    for _ in range(5):
        member.live(59, 404, majority=True)
        member.live(1, 404)
    assert member.actions == []


@pytest.mark.parametrize(("answer", "state"), [(200, "Active"), (404, "Starting")])
def test_the_failure_has_to_last(answer, state):
    member = serving()
    for _ in range(5):
        member.live(59, 404)
        member.live(1, answer, State(state))
    assert member.actions == []


def test_the_peers_are_left_alone_while_it_serves():
    member = serving(PEERS)
    assert not member.policy.wants_peers(member.now)


def test_a_refused_login_restarts_nothing_and_is_tried_ever_more_slowly():
    member = serving([])
    member.live(7, 200)
    member.live(50, 401)
    assert member.policy.serving_interval(member.now, 100) == 1000
    member.live(50, 401)
    assert member.policy.serving_interval(member.now, 100) == 25_000
    member.live(900, 401)
    assert member.policy.serving_interval(member.now, 100) == 60_000
    assert member.actions == []
    assert member.alarms() == [
        "not serving for 60s: HTTP 401. Not restarted: a restart would not change that"
    ]


def test_refusals_early_in_a_boot_do_not_delay_the_measurement():
    member = serving()
    member.gone()
    member.live(100, 401)
    assert member.policy.serving_interval(member.now, 100) == 1000


def test_a_misspelt_url_costs_one_restart_after_the_grace_and_none_of_an_adopted_controller():
    launched, adopted = Member(), Member()
    launched.gone()
    for member in (launched, adopted):
        member.live(2000, 404)
        assert "is serving.url right?" in member.alarms()[0]
    assert launched.actions[1:] == [(300_000, CONTROLLER, RESTART)] and adopted.actions == []


def test_a_peer_that_serves_shows_that_the_url_is_right():
    member = Member(PEERS)
    member.live(62, 404, majority=True)
    assert member.remedies() == [(CONTROLLER, RESTART)]


def test_without_a_way_to_restart_it_is_reported():
    member = Member(controller="")
    for answer in [200] + [404] * 100:
        member.console(State.ACTIVE)
        member.serve(answer)
        member.now += 1000
    assert member.notes == [
        Note(
            "blocked",
            detail="not serving for 60s: HTTP 404. Not restarted: the file gives no way to do that",
        )
    ]


def test_without_a_console_a_process_is_repaired_when_it_serves():
    member = Member(console=False)
    member.alive()
    member.gone()
    for member.now, answer in ((5, "hangs"), (700, 200)):
        member.alive("2")
        member.serve(answer)
    assert [(note.event, note.elapsed_ms) for note in member.notes[-2:]] == [
        ("active", 5),
        ("repaired", 700),
    ]


def test_one_outage_is_one_alarm_however_its_answers_vary():
    member = serving(PEERS)
    for answer in (503, "hangs", 404):
        member.live(100, answer)
    assert len(member.alarms()) == 1
