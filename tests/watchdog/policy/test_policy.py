"""The policy on a fake clock."""

import itertools

import pytest

from raftlab_watchdog.observation import CONTROLLER, Observation, Reach, Remedy, State
from raftlab_watchdog.policy.episodes import Action, Note
from raftlab_watchdog.policy.rules import RepairPolicy
from raftlab_watchdog.settings import WatchdogSettings

START, RESTART = Remedy.START, Remedy.RESTART
OLD = 1e9
UNTOLD = {"url": "http://127.0.0.1/"}
ALONE = UNTOLD | {"peers": []}


class World:
    """Unless told otherwise: a cluster of one, whose bundles are started at once."""

    def __init__(
        self,
        *,
        controller="process",
        console=True,
        dry_run=False,
        can_start=True,
        serving=False,
        member=ALONE,
        **settings,
    ):
        """`member` is the table of [serving], or else that of the console."""
        tables = {"serving" if serving else "http": member, "process": {"command": ["true"]}}
        file = WatchdogSettings.model_validate(tables | {"policy": {"debounce": "0ms"} | settings})
        self.policy = RepairPolicy(
            file.policy,
            controller=controller,
            console=console,
            can_start_bundles=can_start,
            dry_run=dry_run,
            serving=file.serving,
            cluster=file.cluster,
        )
        self.now = 0.0
        self.notes, self.actions = [], []

    def take(self, decisions):
        self.notes += [d for d in decisions if isinstance(d, Note)]
        self.actions += [
            (self.now, d.subject, d.remedy) for d in decisions if isinstance(d, Action)
        ]

    def alive(self, identity="1", age=OLD, state=State.ACTIVE):
        seen = Observation(Reach.ANSWERED, {CONTROLLER: state}, identity=identity, age_ms=age)
        self.take(self.policy.on_controller(self.now, seen))

    def gone(self):
        self.alive("", state=State.UNINSTALLED)

    def console(self, answer, asked_at=None):
        """A state of the one bundle, the states of several, or a way of not answering."""
        if isinstance(answer, Reach):
            seen = Observation(answer, detail="why")
        else:
            seen = Observation(
                Reach.ANSWERED, answer if isinstance(answer, dict) else {"b": answer}
            )
        self.take(
            self.policy.on_console(self.now, seen, self.now if asked_at is None else asked_at)
        )

    def run(self, seconds, answer, identity="1"):
        """Both probes, once a second."""
        for _ in range(seconds):
            self.alive(identity)
            self.console(answer)
            self.now += 1000

    def events(self):
        return [note.event for note in self.notes]

    def remedies(self):
        return [(subject, remedy) for _, subject, remedy in self.actions]


def healthy(**settings):
    world = World(**settings)
    world.run(1, State.ACTIVE)
    world.now, world.notes = 0.0, []
    return world


def test_a_repair_counts_only_once_the_bundle_is_seen_active():
    world = healthy()
    world.console(State.RESOLVED)
    world.now = 40
    world.console(State.STARTING)
    assert world.events() == ["detected", "action"]
    world.now = 70
    world.console(State.ACTIVE)
    assert world.notes[-1] == Note("repaired", "bundle", "b", 1, 70)


OSGI = {
    State.RESOLVED: START,
    State.INSTALLED: START,
    State.UNINSTALLED: START,
    State.FAILURE: RESTART,
}
PAPER = {State.UNINSTALLED: START, State.STOPPING: START, State.RESOLVED: START}


@pytest.mark.parametrize("state", State)
@pytest.mark.parametrize(("states", "remedies"), [("osgi", OSGI), ("paper", PAPER)])
def test_what_each_state_gets_at_once(states, remedies, state):
    world = healthy(states=states)
    world.console(state)
    assert world.remedies() == ([("b", remedies[state])] if state in remedies else [])


@pytest.mark.parametrize("state", [State.INSTALLED, State.STARTING, State.FAILURE])
def test_the_papers_up_states_are_left_alone_for_good(state):
    world = healthy(states="paper")
    world.run(1000, state)
    assert world.notes == []


@pytest.mark.parametrize("state", ["Starting", "Stopping", "GracePeriod", "Waiting"])
def test_a_stuck_bundle_is_restarted_at_each_deadline(state):
    world = healthy(stuck_limit="10s")
    world.run(25, State(state))
    assert world.actions == [(10_000, "b", RESTART), (20_000, "b", RESTART)]


def test_a_bundle_that_returns_within_the_debounce_is_no_repair():
    world = healthy(debounce="3s")
    world.run(3, State.RESOLVED)
    world.run(1, State.ACTIVE)
    assert world.events() == ["detected", "cleared"]
    world.run(4, State.RESOLVED)
    assert world.actions == [(7000, "b", START)]


def test_back_off_doubles_to_its_cap_and_then_it_gives_up():
    world = healthy(backoff="1s", backoff_max="8s", give_up_after=6, escalate_after=0)
    world.run(300, State.RESOLVED)
    times = [at / 1000 for at, _, _ in world.actions]
    assert [b - a for a, b in itertools.pairwise(times)] == [1, 2, 4, 8, 8]
    assert world.events() == ["detected", *["action"] * 6, "gave_up"]

    world.run(61, State.ACTIVE)  # someone mended it
    world.run(1, State.RESOLVED)
    assert len(world.actions) == 7


@pytest.mark.parametrize(("stable_after", "repairs"), [("1min", 3), ("0ms", 50)])
def test_repairs_that_do_not_last_count_as_attempts(stable_after, repairs):
    world = healthy(stable_after=stable_after, backoff="0ms", give_up_after=3, escalate_after=0)
    for _ in range(50):
        world.run(1, State.RESOLVED)
        world.run(1, State.ACTIVE)
    assert world.events().count("repaired") == repairs


def test_it_escalates_to_the_process_once():
    world = healthy(escalate_after=2, give_up_after=4, retry_every="0s")
    world.run(2000, State.RESOLVED)
    starts = [("b", START)] * 2
    assert world.remedies() == [*starts, (CONTROLLER, RESTART), *starts]
    assert "gave_up" in world.events() and "repaired" not in world.events()


@pytest.mark.parametrize("controller", ["process", "hardware"])
@pytest.mark.parametrize("answer", [State.RESOLVED, Reach.SILENT, Reach.CLOSED, Reach.FAILING])
def test_without_peers_what_runs_is_reported_each_time_and_what_exits_is_started(
    controller, answer
):
    world = healthy(controller=controller, member=UNTOLD)
    for _ in range(2):
        world.run(1000, answer)
        world.run(62, State.ACTIVE)
    assert CONTROLLER not in dict(world.remedies())
    assert sum("the file gives no peers" in note.detail for note in world.notes) == 2
    world.gone()
    assert world.remedies()[-1] == (CONTROLLER, START)


def test_what_cannot_be_started_is_escalated_and_its_return_is_no_repair():
    world = healthy(can_start=False)
    world.run(7, State.RESOLVED)
    world.run(62, State.ACTIVE)
    assert world.events() == ["detected", "blocked", "cleared"]
    world.run(9, State.RESOLVED)
    assert world.actions == [(77_000, CONTROLLER, RESTART)]


def test_a_slow_boot_is_not_escalated_within_its_grace():
    world = World(boot_debounce="1s", boot_grace="200s", give_up_after=0)
    world.gone()
    world.run(200, State.RESOLVED)
    assert (CONTROLLER, RESTART) not in world.remedies()
    world.run(70, State.RESOLVED)
    assert (CONTROLLER, RESTART) in world.remedies()


def test_a_misspelt_bundle_is_reported_and_restarts_nothing():
    world = World()
    world.run(2000, {"b": State.ACTIVE, "typo": State.UNINSTALLED})
    assert world.events() == ["adopted", "blocked"]
    world.run(1, {"b": State.RESOLVED, "typo": State.UNINSTALLED})
    assert world.remedies() == [("b", START)]


def test_the_first_launch_is_no_repair_and_the_next_is():
    world = World()
    world.gone()
    world.run(5, Reach.CLOSED)
    world.run(100, State.ACTIVE)
    assert world.events() == ["launched", "ready"]
    world.gone()
    assert world.actions[-1] == (105_000, CONTROLLER, START)
    world.run(20, Reach.CLOSED, "2")
    world.run(7, State.RESOLVED, "2")  # as every bundle is during a boot
    world.run(1, State.ACTIVE, "2")
    assert world.events()[2:] == ["detected", "action", "repaired"]
    assert world.notes[-1] == Note("repaired", "process", "", 1, 27_000)


def test_an_answer_of_the_old_process_does_not_complete_the_repair():
    world = healthy()
    world.now = 100
    world.gone()
    world.console(State.ACTIVE, asked_at=100)
    world.now = 110
    world.alive("2")
    world.console(State.ACTIVE, asked_at=105)
    assert "repaired" not in world.events()


def test_silence_past_the_limit_restarts_but_not_during_the_boot():
    world = healthy(silence_limit="10s", boot_grace="100s")
    world.run(150, Reach.SILENT)
    assert world.actions == [(11_000, CONTROLLER, RESTART), (111_000, CONTROLLER, RESTART)]


def test_one_answer_ends_a_silence_and_one_long_poll_is_none():
    world = healthy(silence_limit="10s")
    for _ in range(20):
        world.run(9, Reach.SILENT)
        world.run(1, State.ACTIVE)
    asked_at, world.now = world.now, world.now + 3_600_000
    world.console(Reach.SILENT, asked_at)
    world.alive()
    assert set(world.events()) == {"lost_sight", "regained_sight"}


def test_a_refusal_is_reported_once_slows_the_polls_and_never_restarts():
    world = healthy(silence_limit="1s")
    world.run(5000, Reach.REFUSED)
    assert world.events() == ["lost_sight", "blocked"] and world.actions == []
    assert world.policy.console_interval(world.now, 100) == 60_000
    world.run(1, State.ACTIVE)
    assert world.policy.console_interval(world.now, 100) == 100


def test_refusals_early_in_a_boot_neither_alarm_nor_delay_the_measurement():
    world = healthy()
    world.gone()
    world.run(10, Reach.REFUSED, "2")
    assert "blocked" not in world.events()
    assert world.policy.console_interval(world.now, 1000) == 200


def test_a_login_that_never_worked_is_reported_long_before_the_grace_ends():
    world = World()
    world.gone()
    world.run(31, Reach.REFUSED)
    assert world.events() == ["launched", "blocked"]


def test_a_wrong_port_does_not_restart_an_adopted_controller_but_a_hang_does():
    world = World()
    world.run(1000, Reach.CLOSED)
    assert world.events() == ["adopted", "lost_sight", "blocked"]
    world.run(2, Reach.SILENT)
    assert world.remedies() == [(CONTROLLER, RESTART)]


def test_a_controller_restarted_by_someone_else_gets_its_grace():
    world = healthy(silence_limit="10s", boot_grace="100s")
    world.alive("2", age=0)
    world.run(90, Reach.CLOSED, "2")
    world.run(1, State.ACTIVE, "2")
    assert world.events() == ["adopted", "ready"]


def test_a_crash_loop_without_a_console_ends_in_giving_up():
    world = World(console=False, give_up_after=4)
    for _ in range(600):
        before = len(world.actions)
        world.gone()
        if len(world.actions) > before:
            world.alive()
        world.now += 100
    assert len(world.actions) == 1 + 4 and world.events()[-1] == "gave_up"


def test_maintenance_censors_the_open_repair_and_touches_nothing():
    world = healthy()
    world.console(State.RESOLVED)
    world.take(world.policy.maintenance(world.now, True))
    world.gone()
    world.run(1000, Reach.CLOSED)
    assert world.events() == ["detected", "action", "abandoned", "paused"]
    world.take(world.policy.maintenance(world.now, False))
    world.gone()
    assert world.events()[4:] == ["resumed", "launched"]


def test_a_dry_run_says_once_what_it_would_do():
    world = healthy(dry_run=True)
    world.run(100, State.RESOLVED)
    world.run(1, State.ACTIVE)
    world.gone()
    assert world.events() == ["detected", "skipped", "cleared", "detected", "skipped"]
    assert world.actions == []


def test_with_a_console_alone_silence_is_reported_and_a_boot_is_respected():
    world = World(controller="")
    for answer in [State.ACTIVE] + [Reach.CLOSED] * 100 + [State.RESOLVED] * 10 + [State.ACTIVE]:
        world.console(answer)
        world.now += 1000
    assert world.events() == ["lost_sight", "blocked", "regained_sight", "ready"]
