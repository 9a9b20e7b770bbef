"""The whole watchdog with [serving], beside a small HTTP controller."""

import json
from contextlib import closing

import pytest

from raftlab_records.formats.trace import repair_times
from tests.support import raftlab
from tests.watchdog.harness import Toy, lasting_port

pytestmark = pytest.mark.slow


def serving(toy, **more):
    return {"url": f"{toy.url}/data", "token_env": "TOY_TOKEN", **more}


def test_a_repair_ends_when_it_serves_and_the_trace_has_both_times(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings(serving=serving(toy)))
    watchdog.wait_for("ready")
    for number in (1, 2, 3):
        toy.ask("POST", "/withhold")
        toy.ask("POST", "/stop")
        watchdog.wait_for("active", number + 1)
        assert len(watchdog.events("repaired")) == number - 1
        toy.ask("POST", "/serve")
        watchdog.wait_for("repaired", number)
    repairs = repair_times(watchdog.trace)
    assert [r.active_ms for r in repairs] == [r.elapsed_ms for r in watchdog.events("active")[1:]]
    assert all(0 < repair.active_ms < repair.duration_ms for repair in repairs)
    fitted = json.loads(raftlab("fit", watchdog.trace, "--json").stdout)
    assert fitted["kind"] == "bundle"
    assert {kind: fit["n"] for kind, fit in fitted["kinds"].items()} == {
        "bundle": 3,
        "bundle_active": 3,
    }


def test_a_member_is_restarted_only_once_a_peer_serves(toy, start_watchdog):
    with closing(Toy()) as peer:
        peers = [f"http://127.0.0.1:{lasting_port()}/data", f"{peer.url}/data"]
        table = serving(toy, limit="300ms", turn="1s", peers=peers)
        del toy.http["peers"]
        watchdog = start_watchdog(toy.settings(serving=table))
        watchdog.wait_for("ready")
        toy.ask("POST", "/withhold")
        assert "may only lack a majority" in watchdog.wait_for("blocked").detail
        assert not watchdog.events("action")
        with peer.start() as process:
            try:
                assert watchdog.wait_for("repaired").kind == "process"
            finally:
                process.kill()


def test_a_controller_that_is_active_and_answers_404_is_restarted(toy, start_watchdog):
    watchdog = start_watchdog(toy.settings(serving=serving(toy, limit="300ms")))
    watchdog.wait_for("ready")
    first = watchdog.controller_pid()
    toy.ask("POST", "/withhold")
    assert watchdog.wait_for("repaired").kind == "process"
    assert "HTTP 404" in watchdog.wait_for("detected").detail
    assert watchdog.controller_pid() != first and toy.ask("GET", "/data") == 200
