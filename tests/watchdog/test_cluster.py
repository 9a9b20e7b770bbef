"""Three real watchdogs, whose controllers all answer 503."""

import itertools
from contextlib import ExitStack, closing

import pytest

from tests.watchdog.harness import RunningWatchdog, Toy

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(toy, tmp_path):
    """Starts the members. Each gets the tables that `tables` makes of its toy and the others."""
    with ExitStack() as stack:
        toys = [toy, *(stack.enter_context(closing(Toy())) for _ in range(2))]

        def start(tables):
            watchdogs = []
            for member in toys:
                folder = tmp_path / str(member.port)
                folder.mkdir()
                others = [other for other in toys if other is not member]
                settings = member.settings(policy={"silence_limit": "1s"}) | tables(member, others)
                watchdogs.append(RunningWatchdog(folder, settings))
                stack.callback(watchdogs[-1].stop)
            for watchdog in watchdogs:
                watchdog.wait_for("ready")
            return toys, watchdogs

        yield start


def health(toy, **more):
    """With no `start_url`, so that only a new process could end a 503."""
    return {"url": f"{toy.url}/health", "token_env": "TOY_TOKEN", **more}


def restarts(watchdog):
    return [row for row in watchdog.events("action") if row.detail == "restart"]


def test_without_peers_none_is_killed_and_one_that_exits_is_started(cluster):
    toys, watchdogs = cluster(lambda toy, others: {"http": health(toy)})
    pids = [watchdog.controller_pid() for watchdog in watchdogs]
    for toy in toys:
        toy.ask("POST", "/stop")
    for watchdog in watchdogs:
        watchdog.wait_for("blocked", saying="Not restarted: the file gives no peers", seconds=30)
        assert "never restarts a controller that still runs" in watchdog.log().split("launched")[0]
    for toy in toys:
        toy.ask("POST", "/start")
    for watchdog in watchdogs:
        watchdog.wait_for("cleared")
        assert not watchdog.events("action")  # so the outage gives no repair time either
    assert [process.pid for toy in toys for process in toy.processes()] == pids

    toys[0].kill()
    assert watchdogs[0].wait_for("repaired").kind == "process"


def test_with_peers_they_are_restarted_one_at_a_time(cluster):
    def tables(toy, others):
        return {"http": health(toy, peers=[f"{other.url}/health" for other in others], turn="5s")}

    toys, watchdogs = cluster(tables)
    for toy in toys:
        toy.ask("POST", "/break")
    ends = [watchdog.wait_for("repaired") for watchdog in watchdogs]
    spans = sorted(
        (restart.monotonic_ms, end.monotonic_ms)
        for watchdog, end in zip(watchdogs, ends, strict=True)
        for restart in restarts(watchdog)
    )
    assert len(spans) == 3 and all(toy.healthy() for toy in toys)
    assert all(back < killed for (_, back), (killed, _) in itertools.pairwise(spans))
