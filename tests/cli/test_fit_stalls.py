import pytest

from raftlab_records.durations import HOUR, MINUTE, SECOND
from raftlab_records.errors import InputError
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import read_parameters
from tests.cli.test_fit import fit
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
