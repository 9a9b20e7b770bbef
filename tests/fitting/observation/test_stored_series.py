import json

import pytest

from raftlab_fitting.observation import stored_series
from raftlab_fitting.observation.prometheus import matchers
from raftlab_fitting.observation.saved import read_scrapes
from raftlab_fitting.observation.scrape import LEADER_CHANGES, ROUND_TRIPS
from raftlab_records.durations import DAY
from raftlab_records.errors import InputError
from tests.cli.test_fit_cases import CASES
from tests.fitting.observation.made_history import SYNCS_A_STEP, MadeHistory, answer
from tests.fitting.observation.pages import START, said, summary


@pytest.fixture
def saved(tmp_path):
    def saved(*contents):
        for number, content in enumerate(contents):
            text = content if isinstance(content, str) else json.dumps(answer(content))
            (tmp_path / f"{number}.json").write_text(text)
        return read_scrapes([(None, tmp_path)])[0]

    return saved


def without(series, *prefixes):
    return [each for each in series if not each["metric"]["__name__"].startswith(prefixes)]


@pytest.mark.parametrize(
    ("name", "days", "count"), [("prom-api.json", 2, 190), ("old-name.txt", 1, 95)]
)
def test_an_instant_answer_and_the_old_name(name, days, count):
    found = summary(read_scrapes([(None, CASES / name)])[0], covered_ms=days * DAY)
    (stalls,) = found.observed.members[0].stalls
    assert (stalls.count, stalls.watched_ms) == (count, days * DAY)


def test_few_scrapes_are_kept_and_no_event_is_lost(saved):
    history = MadeHistory(
        START,
        1000,
        stalls=[(0, 100, 2.5), (2, 300, 0.7), (2, 700, 0.2)],
        changes=[(1, 100), (2, 501), (0, 810), (1, 900)],
        restarts=[(1, 510)],
        unscraped=[(1, 500, 510), *((member, 800, 820) for member in range(3))],
    )
    scrapes = saved(history.series())
    found = summary(scrapes, election_timeout_ms=1000)
    assert len(scrapes) < 150
    lengths = [[(s.low_ms + s.high_ms) / 2 for s in own.stalls] for own in found.syncs.values()]
    assert lengths == [pytest.approx(ms, rel=0.03) for ms in ([2500], [], [700, 200])]
    assert [own.count for own in found.syncs.values()] == [
        999 * SYNCS_A_STEP + 1,
        989 * SYNCS_A_STEP,
        999 * SYNCS_A_STEP + 2,
    ]
    causes = found.causes
    assert (causes.disk, causes.leader_down, causes.in_gaps, causes.unexplained) == (1, 1, 1, 1)
    assert [member.restarts for member in found.observed.members] == [0, 1, 0]
    shares = [member.leading_share for member in found.observed.members]
    assert shares == pytest.approx([0.19, 0.5, 0.31], abs=0.02)
    assert found.observed.round_trips_ms[0] == pytest.approx((0, 3.4, 3.4), rel=0.02)


def test_a_leader_that_stops_answering_is_told_from_a_prometheus_that_does(saved):
    def leader_down(*silent):
        gaps = [(member, 50, 52) for member in silent]
        history = MadeHistory(START, 100, changes=[(1, 51)], unscraped=gaps)
        return summary(saved(history.series())).causes.leader_down

    assert (leader_down(0), leader_down(0, 1, 2)) == (1, 0)


def test_a_reset_between_calm_scrapes_is_seen_without_a_start_time(saved):
    series = without(MadeHistory(START, 100, restarts=[(0, 10)]).series(), "process", ROUND_TRIPS)
    assert summary(saved(series)).syncs["m0:2379"].count == 99 * SYNCS_A_STEP


def test_countless_short_stalls_share_steps_and_a_long_one_keeps_its_own(saved, monkeypatch):
    monkeypatch.setattr(stored_series, "_MOST_SINGLED_OUT", 20)
    stalls = [*((0, at, 0.2) for at in range(1, 400, 2)), (0, 300, 3.0)]
    scrapes = saved(MadeHistory(START, 400, members=1, stalls=stalls).series())
    syncs = summary(scrapes).syncs["m0:2379"]
    assert (len(scrapes) < 15, syncs.stall_count) == (True, 201)
    assert syncs.stall_bins[-1] == pytest.approx((3000, 3000, 1), rel=0.05)


def test_a_replaced_member_is_not_counted_beside_its_successor(saved):
    def found(series):
        return summary(saved(without(series, ROUND_TRIPS)))

    swapped = found(MadeHistory(START, 200, 4, unscraped=[(2, 100, 200), (3, 0, 101)]).series())
    assert [member.name[:2] for member in swapped.observed.members] == ["m0", "m1", "m3"]
    down = found(MadeHistory(START, 200, unscraped=[(2, 100, 200)]).series())
    assert len(down.observed.members) == 3 and said(down, "m2:2379 end 25min early")


def test_answers_give_the_same_however_they_were_saved(saved):
    series = list(MadeHistory(START, 20, stalls=[(0, 5, 1.5)], changes=[(1, 5)]).series())
    whole = summary(saved(series)).observed
    one, other = (json.dumps(answer(part), indent=1) for part in (series[::2], series[1::2]))
    head = "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\r\n"
    twice = [*series, *({**s, "metric": s["metric"] | {"job": "again"}} for s in series)]
    assert summary(saved(twice)).observed.members[0].stalls == whole.members[0].stalls
    for files in ([json.dumps(series)], [f"$ curl\n{head}{one}{head}{other}\n$ "], [one, other]):
        assert summary(saved(*files)).observed == whole


def changed(change):
    return [change(each) for each in MadeHistory(START, 5).series()]


def later_leader_changes(series):
    shift = series["metric"]["__name__"] == LEADER_CHANGES
    return {**series, "values": [(at + shift, value) for at, value in series["values"]]}


TWO = [*MadeHistory(START, 5).series(), *MadeHistory(START, 5, job="events").series()]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"status":"error","errorType":"bad_data","error":"parse error"}', "refused.*parse error"),
        (json.dumps(answer([]) | {"warnings": ["store down"]}), "warns.*store down"),
        (json.dumps(answer(TWO))[:900], "not a whole answer"),
        ([], "found neither"),
        ([{"metric": {"le": "1"}, "value": [START, "0.5"]}], r"as after rate\(\)"),
        (changed(later_leader_changes), "not of the same moments"),
        (changed(lambda each: {**each, "values": [(START, "NaN")]}), "cannot be nan"),
        (TWO, "no peer in common.*--match"),
        (without(TWO, ROUND_TRIPS), "led at the same time.*--match"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_answer_is_refused_for_its_real_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        summary(saved(content))


@pytest.mark.parametrize(
    ("selector", "expected"),
    [
        ('job="etcd"', ['job="etcd"']),
        ("job=etcd, instance=10.0.0.1:2379", ['job="etcd"', 'instance="10.0.0.1:2379"']),
        (""" {pod =~ 'e-\\\\d', a!="},\\""} """, ["pod=~'e-\\\\d'", 'a!="},\\""']),
        ("dir=c:\\", ['dir="c:\\\\"']),
    ],
)
def test_a_selector_is_labels(selector, expected):
    assert matchers([selector]) == expected


@pytest.mark.parametrize(
    "selector",
    ["", "etcd", 'up{job="a"}', 'job="a"} or {job="b"', 'job="a', '__name__="up"', "a==b"],
)
def test_anything_else_is_no_selector(selector):
    with pytest.raises(InputError, match="only labels"):
        matchers([selector])
