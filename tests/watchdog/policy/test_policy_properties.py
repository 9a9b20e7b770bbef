"""What holds for the policy whatever it is shown, in whatever order."""

from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from raftlab_watchdog.observation import CONTROLLER, Reach, Remedy, State
from tests.watchdog.policy.test_policy import World

durations = st.sampled_from(["0ms", "500ms", "3s"])
limits = st.sampled_from(["1ms", "3s"])
policies = st.fixed_dictionaries(
    {
        "states": st.sampled_from(["osgi", "paper"]),
        **dict.fromkeys(["debounce", "boot_debounce", "boot_grace", "backoff"], durations),
        **dict.fromkeys(["stuck_limit", "silence_limit"], limits),
        "stable_after": durations,
        "escalate_after": st.integers(0, 3),
        "give_up_after": st.integers(0, 4),
    }
)
states = st.sampled_from([*State, State.ACTIVE, State.ACTIVE, State.RESOLVED])
answers = st.fixed_dictionaries({"a": states}, optional={"b": states})
failures = st.sampled_from([Reach.SILENT, Reach.CLOSED, Reach.FAILING, Reach.REFUSED])
others = st.sampled_from(["gone", "replaced", "pause", "resume", "resume"])


def scripts(step):
    """Each step is repeated a few times, so that limits do get reached."""
    return st.lists(
        st.tuples(step, st.integers(1, 5), st.sampled_from([0, 100, 2000])), max_size=25
    )


def play(world, script):
    """Yields each step with the notes and the actions that followed from it."""
    identity = 0
    for step, times, gap in script:
        for _ in range(times):
            world.now += gap
            notes, actions = len(world.notes), len(world.actions)
            if step == "gone":
                world.gone()
            elif step in ("pause", "resume"):
                world.take(world.policy.maintenance(world.now, step == "pause"))
            else:
                identity += step == "replaced"
                world.alive(str(identity), age=0)
                if step != "replaced":
                    world.console(step)
            yield step, world.notes[notes:], world.actions[actions:]


anything = scripts(answers | failures | others)
many = settings(max_examples=150, deadline=None, derandomize=True, database=None)


@many
@given(policies, anything)
def test_every_episode_opens_once_closes_once_and_is_repaired_only_after_an_action(policy, script):
    world = World(**policy)
    for step, notes, _ in play(world, script):
        for note in notes:
            if note.event == "repaired" and policy["states"] == "osgi":
                seen = [step[note.subject]] if note.subject else step.values()
                assert set(seen) <= {State.ACTIVE, State.FRAGMENT}
    world.take(world.policy.abandon(world.now, "the end"))
    for number in {note.episode for note in world.notes} - {None}:
        rows = [note for note in world.notes if note.episode == number]
        first, *middle, last = [row.event for row in rows]
        assert first == "detected" and set(middle) <= {"action"}
        assert last in ("abandoned", "gave_up", "repaired" if middle else "cleared")
        assert [row.elapsed_ms for row in rows] == sorted(row.elapsed_ms for row in rows)


@many
@given(policies, anything)
def test_nothing_is_done_in_maintenance_to_a_fragment_or_to_a_process_that_is_gone(policy, script):
    paused = False
    for step, _, actions in play(World(**policy), script):
        paused = step == "pause" or (paused and step != "resume")
        for _, subject, remedy in actions:
            assert not paused
            if subject == CONTROLLER:
                assert (remedy is Remedy.START) == (step == "gone")
            else:
                assert step[subject] not in (State.ACTIVE, State.FRAGMENT)


@many
@given(policies, scripts(st.sampled_from([Reach.REFUSED, {"a": State.ACTIVE}, "replaced"])))
def test_health_and_refusals_cause_no_action(policy, script):
    assert not any(actions for _, _, actions in play(World(**policy), script))


@many
@given(policies, anything)
def test_a_dry_run_never_acts(policy, script):
    world = World(dry_run=True, **policy)
    assert not any(actions for _, _, actions in play(world, script))
    assert "repaired" not in world.events()


@many
@given(policies, scripts(st.fixed_dictionaries({"a": states}) | failures | st.just("gone")))
def test_attempts_are_bounded_while_nothing_is_stable(policy, script):
    world = World(**policy | {"stable_after": "1year", "give_up_after": 3})
    list(play(world, script))
    attempts = Counter(note.kind for note in world.notes if note.event == "action")
    assert max(attempts.values(), default=0) <= 3


@many
@given(policies, anything)
def test_after_any_past_a_stable_controller_is_restarted_the_moment_it_is_gone(policy, script):
    world = World(**policy)
    list(play(world, [*script, ("resume", 1, 0), ({"a": State.ACTIVE}, 5, 2000)]))
    ((_, notes, actions),) = play(world, [("gone", 1, 0)])
    assert [note.event for note in notes] == ["detected", "action"]
    assert actions == [(world.now, CONTROLLER, Remedy.START)]
