"""Round trips, leader changes, the write rate and the covered time."""

from dataclasses import replace

import numpy as np
import pytest

from tests.fitting.observation.pages import IDS, START, Member, said, summary

LAST_GC = "go_memstats_last_gc_time_seconds"


def probed(trip_ms, dialling_trips, seconds, outlier_at=None):
    """A scrape for each record of etcd's two probers, by the age of the process."""
    rng = np.random.default_rng(1)
    member, averages, scrapes = Member().sync(1), np.zeros(2), {}
    for second in range(1, seconds + 1):
        if second % 4 == 0:
            probes = trip_ms * np.array([1, dialling_trips]) * rng.uniform(0.95, 1.05, 2)
            averages += (probes + 2000 * (second == outlier_at) - averages) / 8
        if second % 30 == 5:
            scrapes[second] = member.record_trip("b2", *averages).scrape(second)
    return scrapes


def round_trip(scrapes):
    return summary(scrapes).observed.round_trips_ms[0][1]


@pytest.mark.parametrize("dialling_trips", [1, 2, 3, 4])
@pytest.mark.parametrize("trip_ms", [0.3, 4.5, 10, 42, 75])
def test_the_round_trip_is_freed_of_dialling_and_of_the_slow_start(trip_ms, dialling_trips):
    scrapes = probed(trip_ms, dialling_trips, 600)
    watched, young, totals = scrapes.values(), [scrapes[5], scrapes[95]], [scrapes[575]]
    for chosen in (list(watched), young, totals):
        assert round_trip(chosen) == pytest.approx(trip_ms, rel=0.3)


def test_an_outlier_does_not_move_the_round_trip_out_of_its_bucket():
    scrapes = probed(10, 2, 1800, outlier_at=400)
    assert round_trip(list(scrapes.values())) == pytest.approx(10, rel=0.3)
    assert 6.4 <= round_trip([scrapes[1775]]) <= 12.8


def test_the_first_record_alone_gives_no_round_trip():
    assert summary([probed(10, 2, 20)[5]]).observed.round_trips_ms is None


def test_unscraped_peers_are_members_but_removed_ones_and_learners_are_not():
    member = Member().sync(1)
    for peer in ("b2", "c3", "d4"):
        member.record_trip(peer, *[1, 2] * 20)
    scrape = replace(member.scrape(600), inactive_peers=("d4",))
    found = summary([scrape, Member("c3").scrape(600, etcd_server_is_learner=1)])
    assert [(each.name, len(each.stalls)) for each in found.observed.members] == [
        ("a1", 1),
        ("b2", 0),
    ]


def among_peers(own, **trips_ms):
    member = Member(own).sync(1)
    for peer, ms in trips_ms.items():
        member.record_trip(peer, *[ms, 2 * ms] * 20)
    return member.scrape(600)


def test_a_learner_that_was_not_scraped_is_no_voter_and_its_link_is_left_out():
    scrapes = [among_peers(own, **{p: 1 for p in IDS if p != own}, d4=80) for own in IDS]
    found = summary(scrapes)
    assert [member.name for member in found.observed.members] == list(IDS)
    assert np.max(found.observed.round_trips_ms) < 2
    assert said(found, "d4 is left out as a learner")
    assert len(summary([*scrapes, among_peers("d4", a1=80)]).observed.members) == 4


def test_if_any_of_several_peers_may_be_the_learner_the_slowest_links_are_kept():
    found = summary([among_peers("a1", b2=40, c3=1, d4=10)]).observed
    assert [member.name for member in found.members] == ["a1", "unscraped-1", "unscraped-2"]
    assert found.round_trips_ms[0] == pytest.approx((0, 10, 40), rel=0.3)
    found = summary([among_peers("a1", b2=40, c3=1)]).observed
    assert [member.name for member in found.members] == list(IDS)


def watched(script, seconds=60):
    """Scrapes three members each second. `script` changes them, and returns those that are down."""
    members, scrapes = [Member(each) for each in IDS], []
    members[0].leads = True
    for second in range(seconds + 1):
        down = script(second, *members) or ()
        for member in members:
            member.index += 20
            if member not in down:
                scrapes.append(member.sync(1, 1, 1).scrape(100 + second))
    return scrapes


def elect(winner, *others):
    for member in (winner, *others):
        member.leads, member.leaders_seen = member is winner, member.leaders_seen + 1


def test_each_leader_change_is_put_down_to_its_cause():
    def script(second, a, b, c):
        if second == 10:  # a's disk stalls from second 8 to 13, and only then does it notice
            elect(b, c)
        if second == 13:
            a.sync(5000).leads, a.leaders_seen = False, a.leaders_seen + 1
        if second == 25:  # a follower's stall is no cause
            a.sync(3000)
            elect(c, a, b)
        if second == 35:  # nor is one far shorter than the timeout
            c.sync(200)
            elect(a, b, c)
        if second == 47:  # a was killed at 45
            elect(b, c)
        if second == 50:
            a.restart(START + 150)
        return [a] if 45 <= second < 52 else []

    found = summary(watched(script), election_timeout_ms=1000)
    assert (found.observed.leader_changes, found.observed.watched_ms) == (4, 60_000)
    assert (found.causes.disk, found.causes.leader_down, found.causes.unexplained) == (1, 1, 2)
    assert found.observed.members[2].leading_share == pytest.approx(10 / 60, abs=0.01)
    assert found.observed.writes_per_s == 20


def test_a_member_that_loses_sight_of_the_leader_is_outvoted():
    def script(second, a, b, c):
        c.leaders_seen += second % 10 == 1

    found = summary(watched(script))
    assert found.observed.leader_changes == 0
    assert said(found, "counts of leader changes differ")


def test_a_rolling_restart_loses_no_leader_change():
    def script(second, *members):
        turn, phase = divmod(second, 20)
        if turn == 3:
            return []
        member = members[turn]
        if phase == 6:
            elect(members[(turn + 1) % 3], members[(turn + 2) % 3])
        if phase == 9:
            member.restart(START + 100 + second)
        return [member] if 5 <= phase < 10 else []

    found = summary(watched(script))
    assert (found.observed.leader_changes, found.causes.leader_down) == (3, 3)


def test_totals_leave_out_the_first_leader_and_come_from_the_oldest_member():
    old, young = Member("a1"), Member("b2", started=START + 900)
    old.leaders_seen, old.puts, old.index, young.puts = 7, 5000, 10**6, 500
    found = summary([young.sync(1).scrape(1000), old.sync(1, 900, 1500, 3000).scrape(1000)])
    assert (found.observed.leader_changes, found.observed.watched_ms) == (6, 1_000_000)
    assert found.observed.writes_per_s == 5
    assert found.causes is None
    assert (found.long_stalls.fewest, found.long_stalls.most) == (1, 3)


def test_without_a_time_no_rate_is_stored():
    member = Member().sync(1)
    scrapes = [member.scrape(**{LAST_GC: START + 5})]
    scrapes.append(member.sync(1, 500).scrape(**{LAST_GC: START + 65}))
    found = summary(scrapes)
    assert (found.observed.members[0].stalls, found.observed.leader_changes) == ((), None)
    assert found.syncs["a1"].stall_count == 1
    assert said(found, "State it with --for")
    assert summary(scrapes, covered_ms=70_000).observed.members[0].stalls[0].watched_ms == 70_000
    assert not said(summary(scrapes, covered_ms=70_000), "--for says")
    assert said(summary(scrapes, covered_ms=3_600_000), "--for says 60min")


def test_a_rough_clock_is_used_for_a_long_time_and_named():
    found = summary([Member().sync(1).scrape(**{LAST_GC: START + 86_400})])
    assert found.observed.watched_ms == 86_400_000
    assert said(found, "garbage collection")


def test_the_count_of_round_trips_tells_the_time_unless_the_peers_disagree():
    member = Member().sync(1).record_trip("b2", *[1] * 240).record_trip("c3", *[1] * 240)
    assert summary([member.scrape()]).observed.watched_ms == pytest.approx(3_600_000, abs=30_000)
    assert summary([member.record_trip("c3", *[1] * 100).scrape()]).observed.watched_ms is None


@pytest.mark.parametrize(("version", "state"), [("3.4.23", "off"), ("3.10.0", "on")])
def test_pre_vote_is_stored_only_if_it_was_stated(version, state):
    scrapes = [Member(version=version).scrape(60)]
    assert summary(scrapes).observed.pre_vote is None
    assert said(summary(scrapes), f"etcd {version} has {state} by default")
    assert summary(scrapes, pre_vote=False).observed.pre_vote is False
