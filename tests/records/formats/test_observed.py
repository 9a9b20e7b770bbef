import math

import pytest

from raftlab_records.errors import InputError
from raftlab_records.formats.observed import (
    Observed,
    ObservedMember,
    Stalls,
    observed_tables,
    read_observed,
    with_observed,
    with_stalls,
)
from raftlab_records.formats.parameters import assumed, read_parameters, write_parameters

DISK = Stalls("disk", 4, 600e3, ((1200, 1200, 1), (512, 1024, 2), (8192, math.inf, 1)), 128)
PAUSES = Stalls("pause", 1, 3600e3, ((250.5, 250.5, 1),), 100, (250.5, math.inf))
FULL = Observed(
    "etcd",
    (
        ObservedMember("10.0.0.1:2379", ((0, 1, 50), (1, 2, 7)), (DISK, PAUSES), 0.9, 0.75, 1),
        ObservedMember("12345d", stalls=(Stalls("disk", 0, 1000),)),
    ),
    ((0.0, 10.5), (None, 0.0)),
    writes_per_s=48.5,
    leader_changes=0,
    watched_ms=600e3,
    pre_vote=False,
    election_timeout_ms=1000,
    heartbeat_ms=100,
    version="3.4.23",
    notes=("One member was down.",),
)
BY_HAND = """
[observed]
watched = "10min"
round_trips = [["0ms"]]
[observed.member_1]
name = "a"
[observed.member_1.disk]
count = 3
watched = "1h"
lengths = [["1s", "2s", 3]]
"""


def through_a_file(tmp_path, tables):
    write_parameters(tmp_path / "parameters.toml", tables)
    return read_parameters(tmp_path)


def read_text(tmp_path, text):
    (tmp_path / "parameters.toml").write_text(text)
    return read_observed(read_parameters(tmp_path))


@pytest.mark.parametrize("observed", [FULL, Observed()])
def test_evidence_reads_back_the_same(tmp_path, observed):
    assert read_observed(observed_tables(observed)) == observed
    assert read_observed(through_a_file(tmp_path, observed_tables(observed))) == observed


@pytest.mark.parametrize("name", ["never", "1e5d", "'a'", "*", 'a "b".c', "17"])
def test_any_name_survives_the_file(tmp_path, name):
    observed = Observed(members=(ObservedMember(name),))
    assert read_observed(through_a_file(tmp_path, observed_tables(observed))) == observed


def test_a_file_without_evidence_has_none():
    assert read_observed({"paper": {}, "observedly": {}}) is None


def test_the_short_form_can_be_written_by_hand(tmp_path):
    member = ObservedMember("a", stalls=(Stalls("disk", 3, 3600e3, ((1000, 2000, 3),)),))
    assert read_text(tmp_path, BY_HAND) == Observed(None, (member,), ((0,),), watched_ms=600e3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("count = 3", "count = 4", "member_1.disk.count: is 4, but the lengths hold 3"),
        ("count = 3", "count = 2.5", "disk.count: should be a count"),
        ("count = 3", "", "disk.count: is missing"),
        ('"1h"', '"0s"', "disk.watched: should be finite and above zero"),
        ('"1h"', "3600", "disk.watched: 3600 has no unit"),
        ('"1s", "2s", 3', '"2s", "1s", 3', "lengths: a bin should be"),
        ('"1s", "2s", 3', "1, 2, 3", "lengths: 1 has no unit"),
        ('"1s", "2s", 3', '"1s", "2s", "3s"', "lengths: should be a count"),
        ('[["1s", "2s", 3]]', '["1s", "2s", 3]', "lengths: should be a list of"),
        (".disk]", ".disc]", "Did you mean 'disk'"),
        ("member_1]", "first]", r"named like \[observed.member_1\]"),
        ('name = "a"', "", "member_1.name: is missing"),
        ('name = "a"', 'name = "a"\nleading_share = 2', "between 0 and 1"),
        ('name = "a"', 'name = "a"\n[observed.member_2]\nname = "a"', "two of them are named"),
        ('[["0ms"]]', '[["0ms", "1ms"]]', "round_trips: should have 1 rows of 1"),
        ('watched = "10min"', "leader_changes = 1", "needs `watched`"),
        ('watched = "10min"', 'pre_vote = "yes"', "should be true or false"),
        ('watched = "10min"', 'writes_per_s = "5s"', "a number without a unit"),
        ('watched = "10min"', 'wached = "10min"', "Did you mean 'watched'"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, BY_HAND.replace(old, new))


def test_stalls_from_a_log_join_the_other_tables():
    before = {"paper": {"commit": assumed(1.0)}} | observed_tables(FULL)
    tables = with_stalls(with_stalls(before, PAUSES), PAUSES)
    observed = read_observed(tables)
    assert tables["paper"] == before["paper"]
    assert observed.members == (*FULL.members, ObservedMember("*", stalls=(PAUSES,)))
    assert observed.round_trips_ms == ((0, 10.5, None), (None, 0, None), (None, None, None))


def test_stalls_replace_only_those_of_their_own_cause():
    calm = Stalls("pause", 0, 1000)
    observed = read_observed(with_stalls(observed_tables(FULL), calm, "10.0.0.1:2379"))
    assert observed.members[0].stalls == (DISK, calm)


def test_stalls_of_another_implementation_are_refused():
    assert read_observed(with_stalls({}, PAUSES, raft="ovsdb")).raft == "ovsdb"
    with pytest.raises(InputError, match="observation of etcd"):
        with_stalls(observed_tables(FULL), PAUSES, raft="ovsdb")


def test_new_evidence_leaves_no_table_of_the_old():
    assert list(with_observed(observed_tables(FULL), Observed("etcd"))) == ["observed"]
