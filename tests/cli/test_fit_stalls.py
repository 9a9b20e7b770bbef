import math

import pytest

from raftlab_records.durations import HOUR, MINUTE, SECOND
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import read_parameters
from tests.cli.test_fit import fit
from tests.cli.test_fit_cases import CASES
from tests.fitting.inputs.samples_of_kinds import ETCD_SYNC, G1, MS, OVSDB, rows


@pytest.fixture
def observe(tmp_path):
    def observe(text, *flags):
        (tmp_path / "log").write_text(text)
        fit(tmp_path / "log", "--family", "exponential", "--out", tmp_path, *flags)
        return read_observed(read_parameters(tmp_path))

    return observe


def test_gc_pauses_stand_for_every_member(observe):
    (member,) = observe(f"[0.000s][info][gc] Using G1\n{rows('', G1)}").members
    (stalls,) = member.stalls
    assert (member.name, stalls.cause, stalls.count) == ("*", "pause", 4)
    assert stalls.watched_ms == pytest.approx(4003)
    assert stalls.bins == tuple((ms, ms, 1) for ms in sorted(MS))


def test_each_members_log_adds_to_the_file_and_counts_once(observe):
    log = rows("", OVSDB, [1200, 1500, 3000])
    for name in "aba":
        observed = observe(log, "--member", name, "--observed", "2h")
    assert [member.name for member in observed.members] == ["a", "b"]
    (stalls,) = observed.members[0].stalls
    assert (stalls.count, stalls.watched_ms, stalls.shortest_ms) == (3, 2 * HOUR, SECOND)


def test_a_log_of_only_stalls_covers_one_gap_for_each(observe):
    observed = observe(rows("", ETCD_SYNC, [1200, 1500, 3000]))
    (stalls,) = observed.members[0].stalls
    assert (observed.raft, stalls.cause, stalls.watched_ms) == ("etcd", "disk", 3 * MINUTE)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (rows("", "GC({i}) Pause Young {v}ms"), [], "Pass --observed"),
        (rows("", OVSDB, [1200, 1500]), ["--observed", "10s"], "spans at least 60s"),
    ],
)
def test_a_rate_needs_the_time_covered(observe, tmp_path, text, flags, message):
    with pytest.raises(InputError, match=message):
        observe(text, *flags)
    assert not (tmp_path / "parameters.toml").exists()


def test_akkas_late_heartbeats_are_pauses_of_the_node_that_logs_them(observe):
    log = (CASES / "akka-delay.log").read_text()
    (stalls,) = observe(log).members[0].stalls
    assert (stalls.cause, stalls.count, stalls.shortest_ms) == ("pause", 7, 2 * SECOND)
    assert (stalls.total_ms, stalls.watched_ms) == ((37_400, 37_400), 21 * HOUR)
    with pytest.raises(InputError, match=r"several series.*2\.21.*2\.22"):
        observe(log + log.replace("192.0.2.21", "192.0.2.22"))


@pytest.mark.parametrize(
    ("text", "flags", "bins"),
    [
        (
            "time,frozen_s\n2024-01-31 10:00:00,2\n2024-01-31 10:30:00,0.5\n",
            [],
            ((500, 500, 1), (2000, 2000, 1)),
        ),
        (
            "2024-01-31 10:00:00 vm stun=2000\n2024-01-31 10:30:00 vm stun=500\n",
            ["--pattern", r"stun=(\d+)", "--unit", "ms"],
            ((500, 500, 1), (2000, 2000, 1)),
        ),
        (
            "ms,censored\n500,0\n2000,1\n",
            ["--observed", "1h"],
            ((500, 500, 1), (2000, math.inf, 1)),
        ),
        (
            "range,count\n0.5-1s,5\n1-2s,3\n",
            ["--observed", "1h"],
            ((500, 1000, 5), (1000, 2000, 3)),
        ),
    ],
    ids=["table", "pattern", "censored", "histogram"],
)
def test_any_series_can_be_saved_as_stalls(observe, text, flags, bins):
    with pytest.raises(InputError, match="--stalls"):
        observe(text, *flags)
    (stalls,) = observe(text, *flags, "--stalls", "pause").members[0].stalls
    assert (stalls.cause, stalls.bins) == ("pause", bins)
    assert (stalls.watched_ms, stalls.shortest_ms) == (HOUR, 500)
