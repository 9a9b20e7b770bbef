"""What counts as a repair, what follows giving up, and a console that is lost."""

import pytest

from raftlab_watchdog.observation import CONTROLLER, Observation, Reach, State
from raftlab_watchdog.policy.episodes import Note
from tests.watchdog.policy.test_policy import RESTART, START, World, healthy


def stay_gone(world, seconds):
    for _ in range(seconds):
        world.gone()
        world.now += 1000


def test_a_controller_that_was_given_up_comes_back_once_the_cause_is_gone():
    world = healthy()
    stay_gone(world, 844)
    assert world.events() == ["detected", *["action"] * 10, "gave_up", "retried", "retried"]
    assert [at for at, _, _ in world.actions[-3:]] == [243_000, 543_000, 843_000]
    assert world.notes[-1] == Note("retried", "process", detail="start")
    assert world.notes[-3] == Note("gave_up", "process", "", 1, 303_000, "10 attempts did not last")
    world.run(1, Reach.CLOSED, "2")
    world.run(61, State.ACTIVE, "2")
    assert world.notes[14:] == [Note("recovered", "process"), Note("ready", "process")]
    world.gone()
    assert world.events()[16:] == ["detected", "action"]


def test_a_bundle_that_was_given_up_is_retried_and_its_return_is_no_repair_time():
    world = healthy(give_up_after=1, escalate_after=2, retry_every="10s")
    world.run(25, State.RESOLVED)
    world.run(2, State.ACTIVE)
    assert world.actions == [(at, "b", START) for at in (0, 10_000, 20_000)]
    assert world.events() == ["detected", "action", "gave_up", "retried", "retried", "recovered"]


@pytest.mark.parametrize(("retry_every", "actions"), [("0s", 1), ("1ms", 99)])
def test_retries_can_be_switched_off(retry_every, actions):
    world = healthy(give_up_after=1, retry_every=retry_every)
    stay_gone(world, 100)
    assert len(world.actions) == actions


def test_a_stop_that_karaf_remembers_is_cured_in_the_next_boot_even_after_giving_up():
    world = healthy(give_up_after=1, escalate_after=0, retry_every="1h", boot_debounce="5s")
    world.run(10, State.RESOLVED)
    world.gone()
    world.run(6, State.RESOLVED, "2")
    assert world.actions[1:] == [(10_000, CONTROLLER, START), (15_000, "b", START)]
    world.run(1, State.ACTIVE, "2")
    assert Note("repaired", "process", "", 2, 6000) in world.notes


@pytest.mark.parametrize("kind", ["process", "hardware"])
@pytest.mark.parametrize("stable_after", ["0ms", "1min"])
def test_a_controller_that_exits_at_once_is_never_repaired_nor_ready(kind, stable_after):
    world = World(controller=kind, console=False, backoff="0ms", stable_after=stable_after)
    for _ in range(11):
        world.gone()
        world.now += 5
        world.alive(age=5)
        world.now += 900
        world.alive(age=905)
    world.gone()
    assert world.events() == ["launched", "detected", *["action"] * 10, "gave_up"]
    assert {note.kind for note in world.notes} == {kind}


@pytest.mark.parametrize(("stable_after", "ms"), [("0ms", 1000), ("3s", 3000), ("1h", 10_000)])
def test_a_start_counts_once_it_has_lasted_and_the_wait_is_no_repair_time(stable_after, ms):
    world = World(console=False, stable_after=stable_after)
    world.alive()
    assert world.events() == ["adopted", "ready"]
    world.now = 100
    world.gone()
    world.now = 104
    world.alive("2")
    assert world.policy.controller_interval(world.now, 60_000) == ms - 4
    assert world.policy.controller_interval(world.now, 50) == 50
    world.now = 99 + ms
    world.alive("2")
    assert world.events()[-1] == "action"
    assert world.policy.controller_interval(world.now, 60_000) == 10
    world.now = 100 + ms
    world.alive("2")
    assert world.notes[-1] == Note("repaired", "process", "", 1, 4)
    assert world.policy.controller_interval(world.now, 60_000) == 60_000


def test_the_wait_is_no_part_of_a_censored_time_either():
    world = World(console=False)
    world.alive()
    world.gone()
    world.now = 4
    world.alive("2")
    assert world.policy.abandon(9000, "why") == [Note("abandoned", "process", "", 1, 4, "why")]


def test_a_young_process_that_is_adopted_has_to_last_too():
    world = World(console=False)
    world.alive(age=4000)
    world.now = 5999
    world.alive()
    assert world.events() == ["adopted"]
    world.now = 6000
    world.alive()
    assert world.events() == ["adopted", "ready"]


def test_a_paused_container_is_not_ready():
    world = World(controller="hardware", console=False)
    world.alive(state=State.UNKNOWN)
    assert world.events() == ["adopted"]


def test_a_console_that_another_process_answers_repairs_nothing():
    world = healthy(backoff="0ms")
    for _ in range(5):  # ours exits each time, since its port is taken
        world.gone()
        world.run(2, State.ACTIVE, "2")
    assert world.events() == ["detected", *["action"] * 5]


@pytest.mark.parametrize("first", [Reach.CLOSED, State.STARTING])
def test_a_console_that_was_down_confirms_the_start_at_once(first):
    world = healthy()
    world.gone()
    world.run(1, first, "2")
    world.run(1, State.ACTIVE, "2")
    assert world.notes[-1] == Note("repaired", "process", "", 1, 1000)


def test_a_console_that_has_answered_and_now_fails_for_good_counts_as_silent():
    world = healthy()
    world.run(62, Reach.FAILING)
    assert world.actions == [(61_000, CONTROLLER, RESTART)]
    assert world.notes[1] == Note("detected", "process", "", 1, 0, "silent for 60s: why")


def test_a_console_that_has_only_ever_failed_is_reported_and_restarts_nothing():
    world = World()
    world.run(1000, Reach.FAILING)
    assert world.notes[1:] == [Note("blocked", detail="why")]


def test_refusals_between_errors_are_still_reported():
    world = healthy()
    for _ in range(40):
        world.run(1, Reach.REFUSED)
        world.run(1, Reach.FAILING)
    assert world.events() == ["lost_sight", "blocked"]


def test_a_silence_takes_three_polls():
    world = healthy(silence_limit="1ms")
    world.run(3, Reach.SILENT)
    assert world.actions == []
    world.alive()
    assert world.remedies() == [(CONTROLLER, RESTART)]


@pytest.mark.parametrize("reach", [Reach.SILENT, Reach.FAILING, Reach.REFUSED])
def test_it_says_at_once_that_it_has_lost_sight_and_when_it_sees_again(reach):
    world = healthy()
    world.run(1, reach)
    assert world.notes == [Note("lost_sight", detail="why")]
    world.run(5, reach)
    world.run(2, State.ACTIVE)
    world.run(1, reach)
    assert world.events() == ["lost_sight", "regained_sight", "lost_sight"]


def test_a_closed_port_gets_a_second_to_turn_out_an_exit():
    world = healthy()
    world.run(1, Reach.CLOSED)
    assert world.notes == []
    world.run(1, Reach.CLOSED)
    assert world.events() == ["lost_sight"]


def test_a_member_that_shuts_down_raises_no_alarm():
    world = healthy()
    world.run(10, Reach.REFUSED)  # 401
    world.run(10, Reach.FAILING)  # 404
    world.run(5, Reach.CLOSED)
    world.gone()
    world.run(20, Reach.CLOSED, "2")
    world.run(1, State.ACTIVE, "2")
    assert world.events() == ["lost_sight", "detected", "action", "repaired"]


def test_a_refusal_that_lasts_is_an_alarm_each_time_it_begins():
    world = healthy(silence_limit="10s")
    for alarms in (0, 1):
        world.run(10, Reach.REFUSED)
        assert world.events().count("blocked") == alarms
        assert world.policy.console_interval(world.now, 100) == 2500
        world.run(1, Reach.REFUSED)
        assert world.notes[-1] == Note("blocked", detail="why")
        world.run(1, State.ACTIVE)


def test_a_refusal_that_outlasts_the_boot_censors_its_repair():
    world = healthy(boot_grace="100s")
    world.gone()
    world.run(101, Reach.REFUSED, "2")
    assert world.events()[2:] == ["lost_sight", "blocked", "abandoned"]
    assert world.notes[-1] == Note("abandoned", "process", "", 1, 100_000, "why")


def test_an_engine_that_does_not_answer_is_reported_once_for_each_problem():
    world = healthy(controller="hardware")
    for detail in ("a", "a", "b", None, "b"):
        if detail is None:
            world.alive()
        else:
            world.take(world.policy.on_controller(0, Observation(Reach.CLOSED, detail=detail)))
    assert world.notes == [Note("blocked", detail=detail) for detail in "abb"]


def both(app, store):
    return {"app": State(app), "store": State(store)}


def two_bundles(**settings):
    world = World(**settings)
    world.run(1, both("Active", "Active"))
    world.now, world.notes = 0.0, []
    return world


def test_a_dependent_that_waits_is_no_failure_of_its_own():
    world = two_bundles()
    for states in (("Waiting", "Resolved"), ("Waiting", "Active"), ("Starting", "Active")):
        world.run(1, both(*states))
    world.run(1, both("Active", "Active"))
    assert [(note.event, note.subject) for note in world.notes] == [
        (event, "store") for event in ("detected", "action", "repaired")
    ]
    world.run(1, both("Waiting", "Active"))
    assert world.notes[-1] == Note("detected", "bundle", "app", 2, 0, "Waiting")


def test_a_dependent_that_stays_stuck_or_stops_is_repaired():
    for state, seconds, remedy in (("Waiting", 10, RESTART), ("Resolved", 1, START)):
        world = two_bundles(stuck_limit="10s")
        world.run(1, both("Waiting", "Resolved"))
        world.run(seconds, both(state, "Active"))
        assert world.actions[1:] == [(seconds * 1000, "app", remedy)]
        assert Note("detected", "bundle", "app", 2, 0, state) in world.notes


def test_a_bundle_that_is_removed_or_whose_controller_is_replaced_is_censored():
    world = two_bundles()
    world.run(1, both("Resolved", "Resolved"))
    world.run(1, {"store": State.STARTING})
    world.alive("2")
    assert [note for note in world.notes if note.event == "abandoned"] == [
        Note("abandoned", "bundle", "app", 1, 1000, "no longer installed"),
        Note("abandoned", "bundle", "store", 2, 2000, "the controller is a new one"),
    ]


def test_polls_speed_up_only_while_a_repair_is_awaited():
    world = healthy(debounce="1s")
    world.run(1, State.RESOLVED)
    assert world.policy.console_interval(1000, 500) == 500
    world.run(1, State.RESOLVED)
    assert [world.policy.console_interval(at, 500) for at in (1000, 6000, 1e6)] == [10, 100, 500]
    world.run(1, State.ACTIVE)
    assert world.policy.console_interval(3000, 500) == 500


def test_a_bundle_costs_one_restart_until_it_has_been_stable_and_the_trace_says_why():
    world = healthy(escalate_after=1, give_up_after=0, boot_grace="10s")
    for restarts in (1, 2):
        world.run(200, State.RESOLVED)
        assert world.remedies().count((CONTROLLER, RESTART)) == restarts
        world.run(62, State.ACTIVE)
    causes = [n.detail for n in world.notes if (n.event, n.kind) == ("detected", "process")]
    assert causes == ["b is Resolved after 1 attempts"] * 2


def test_the_console_is_not_heeded_while_the_controller_is_gone_or_in_maintenance():
    world = healthy(backoff="1min")
    world.gone()
    world.gone()  # it is backing off now
    world.console(State.RESOLVED)
    assert world.events() == ["detected", "action"] and len(world.actions) == 1

    world = World(controller="")
    world.console(State.RESOLVED)
    world.take(world.policy.maintenance(world.now, True))
    world.console(State.RESOLVED)
    assert world.notes[2:] == [
        Note("abandoned", "bundle", "b", 1, 0, "maintenance"),
        Note("paused"),
    ]


def test_with_a_console_alone_each_long_silence_is_reported():
    world = World(controller="")
    for answer in ([State.ACTIVE] + [Reach.SILENT] * 70) * 2:
        world.console(answer)
        world.now += 1000
    assert world.events().count("blocked") == 2
