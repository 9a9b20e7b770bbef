import math

import numpy as np
import pytest

from raftlab_records.formats.observed import observed_tables, read_observed
from tests.fitting.observation.pages import START, Member, said, summary


def disk(found):
    (stalls,) = found.observed.members[0].stalls
    return stalls


def stalling_member(seed, seconds=60):
    rng = np.random.default_rng(seed)
    member, stalls, ordinary = Member(), [], []
    scrapes = [member.scrape(0)]
    for second in range(1, seconds + 1):
        ordinary += (syncs := list(rng.lognormal(math.log(2 + seed), 0.4, 30)))
        if second % 6 == 0:
            stalls.append(rng.uniform(300, 3000))
            syncs.append(stalls[-1])
        scrapes.append(member.sync(*syncs).scrape(second))
    return scrapes, stalls, ordinary


@pytest.mark.parametrize("seed", range(4))
def test_the_sum_gives_the_length_of_each_stall(seed):
    scrapes, stalls, ordinary = stalling_member(seed)
    found = summary(scrapes)
    for each, length in zip(found.syncs["a1"].stalls, stalls, strict=True):
        assert each.low_ms <= length <= each.high_ms < each.low_ms + 60
    assert (disk(found).count, disk(found).watched_ms) == (10, 60_000)
    assert found.observed.members[0].sync_mean_ms == pytest.approx(np.mean(ordinary), rel=0.02)
    (stored,) = read_observed(observed_tables(found.observed)).members[0].stalls
    assert np.array(stored.bins) == pytest.approx(np.array(disk(found).bins), rel=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_scrapes_far_apart_claim_no_more_than_they_know(seed):
    scrapes, stalls, _ = stalling_member(seed)
    seen = disk(summary([scrapes[0], scrapes[-1]]))
    bins = [(low, high) for low, high, count in seen.bins for _ in range(count)]
    for (low, high), length in zip(bins, sorted(stalls), strict=True):
        assert low <= length <= high
    assert seen.total_ms[0] <= sum(stalls) <= seen.total_ms[1]


def test_the_sum_bounds_a_stall_beyond_the_last_bucket():
    member = Member().sync(*[1.5] * 100, 20_000)
    ((low, high, count),) = disk(summary([member.scrape(60)])).bins
    assert (count, 19_900 < low <= 20_000 <= high < 20_100) == (1, True)
    assert disk(summary([member.scrape(60, without=["_sum"])])).bins == ((8192, math.inf, 1),)


def test_the_threshold_falls_on_the_edge_of_a_bucket():
    scrape = Member().sync(1, 100, 200).scrape(60)
    assert (disk(summary([scrape])).count, disk(summary([scrape])).shortest_ms) == (1, 128)
    lower = disk(summary([scrape], shortest_stall_ms=100))
    assert (lower.count, lower.shortest_ms) == (2, 64)


def test_a_restart_loses_only_the_time_until_the_new_start():
    member = Member().sync(*[1] * 50, 500)
    scrapes = [member.scrape(100), member.sync(1, 700).scrape(110)]
    member.restart(START + 130)
    # It has synced more often than before, so only its start time shows the restart.
    scrapes.append(member.sync(*[1] * 60, 500, 700, 900).scrape(200))
    found = summary(scrapes)
    assert (found.syncs["a1"].count, disk(found).count) == (65, 4)
    assert (disk(found).watched_ms, found.observed.watched_ms) == (80_000, 100_000)
    assert said(found, "restarted once")


def test_a_reset_counter_is_counted_from_zero():
    member = Member().sync(*[1] * 50)
    member.leaders_seen = 5
    before = member.scrape(100)
    member.restart(START)
    member.leaders_seen = 6
    found = summary([before, member.sync(1, 500).scrape(110)])
    assert (found.syncs["a1"].count, disk(found).count, found.changes.count) == (2, 1, 1)
    assert said(found, "was reset")


def test_an_idle_member_is_no_evidence_of_a_good_disk():
    member = Member().sync(1)
    found = summary([member.scrape(0), member.scrape(600)])
    assert found.observed.members[0].stalls == ()
    assert said(found, "only if it holds a sync")
