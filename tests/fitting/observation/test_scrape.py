import gzip
import math
import re

import pytest

from raftlab_fitting.observation.saved import read_scrapes
from raftlab_fitting.observation.scrape import SYNCS, parse_scrapes
from raftlab_records.errors import InputError
from tests.fitting.observation.pages import IDS, START, Member, said, summary

FRAGMENT = f"""Here is what I get, which timers should I set?
$ curl -s localhost:2379/metrics | grep {SYNCS}
> {SYNCS}_bucket{{le=“0.008”}} 1.3400495e+07
> {SYNCS}_bucket{{le="0.128"}}\t1.3400499e+07
> {SYNCS}_bucket{{le="8.192"}}\xa013400499
> {SYNCS}_count 1.3400501e+07
# etcd_server_leader_changes_seen_total 99
m1.txt:etcd_server_leader_changes_seen_total 7
"""
NO_ID = ["etcd_server_id"]


def saved(tmp_path, *pages, names=None):
    files = [tmp_path / f"{number}.txt" for number in range(len(pages))]
    for file, page in zip(files, pages, strict=True):
        file.write_text(page)
    scrapes, _ = read_scrapes(list(zip(names or [None] * len(files), files, strict=True)))
    return summary(scrapes)


def sync_counts(found):
    return {name: syncs.count for name, syncs in found.syncs.items()}


def test_a_pasted_fragment_is_read():
    (scrape,) = parse_scrapes(FRAGMENT, "pasted")
    assert scrape.syncs.bins == ((0, 8, 13400495), (8, 128, 4), (128, 8192, 0), (8192, math.inf, 2))
    assert scrape.leaders_seen == 7


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f"> {SYNCS}_count 1.3400501e+07", "", "is cut off"),
        ("1.3400499e+07", "5", "fall as le rises"),
        ("1.3400495e+07", "0.25", "not rates"),
        ("total 7", "total NaN", "pasted:8: .* cannot be nan"),
        ("total 7", "total -1", "cannot be -1"),
        ("total 7", "total 1 234", "not a timestamp"),
        ("total 7", "total 1,234", "pasted:8: .* is not a metric and its value"),
        ('{le="0.128"}', '{le="0,128"}', "le='0,128', which is no duration"),
        ('{le="0.128"}\t1.3400499e+07', '{le="0.1', "pasted:4: .* is not a metric"),
    ],
)
def test_a_damaged_fragment_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_scrapes(FRAGMENT.replace(old, new), "pasted")


def test_appended_scrapes_take_their_times_from_the_date_headers():
    member = Member().sync(1)
    text = f"HTTP/1.1 200 OK\nDate: Sun, 15 Jun 2025 15:06:40 GMT\n\n{member.page()}"
    text += f"HTTP/2 200\ndate: Sun, 15 Jun 2025 15:07:40 GMT\n\n{member.sync(1).page()}"
    scrapes = parse_scrapes(text + member.sync(1).page(), "log")
    assert [(each.syncs.count, each.time_s) for each in scrapes] == [
        (1, START),
        (2, START + 60),
        (3, None),
    ]


def test_an_export_sorted_by_series_is_parted_by_instance_and_time():
    lines = []
    for number, member in enumerate(map(Member, IDS)):
        for at in (0, 60):
            for line in member.sync(*[1] * (number + 1)).page(at).splitlines():
                line = line.replace("{", f'{{instance="m{number}",')
                lines.append(re.sub(r"^(\w+) ", rf'\1{{instance="m{number}"}} ', line))
    lines.append('process_start_time_seconds{instance="node-exporter"} 5')
    found = summary(parse_scrapes("\n".join(sorted(lines)), "federate"))
    assert sync_counts(found) == {"m0": 1, "m1": 2, "m2": 3}
    assert found.observed.watched_ms == 60_000


def test_timestamps_in_seconds_are_read_too():
    (scrape,) = parse_scrapes(f"etcd_server_leader_changes_seen_total 3 {START}", "openmetrics")
    assert scrape.time_s == pytest.approx(START)


def test_a_folder_may_hold_packed_scrapes_and_other_files(tmp_path):
    member = Member().sync(1)
    (tmp_path / "before.txt").write_text(member.page(), encoding="utf-16")
    (tmp_path / "after.gz").write_bytes(gzip.compress(member.sync(1, 1).page().encode()))
    (tmp_path / "README").write_text("Scrapes of etcd_0.")
    scrapes, warnings = read_scrapes([(None, tmp_path)])
    assert sync_counts(summary(scrapes)) == {"a1": 2}
    assert "README" in warnings[0]
    with pytest.raises(InputError, match="README: it has no metrics of etcd"):
        read_scrapes([(None, tmp_path / "README")])


def test_a_member_without_its_id_is_the_one_that_it_does_not_list(tmp_path):
    pages = []
    for own in IDS:
        member = Member(own).sync(1)
        for peer in sorted(set(IDS) - {own}):
            member.record_trip(peer, 1, 2)
        pages += [member.page(without=NO_ID), member.sync(1, 1).page(without=NO_ID)]
    assert sync_counts(saved(tmp_path, *pages)) == dict.fromkeys(IDS, 2)


def test_nameless_fragments_are_not_guessed_to_be_one_member_or_two(tmp_path):
    bare = [*NO_ID, "process_start"]
    pages = Member().sync(1).page(without=bare), Member().sync(1, 1, 1).page(without=bare)
    with pytest.raises(InputError, match="nothing in it says which member"):
        saved(tmp_path, *pages)
    assert sync_counts(saved(tmp_path, *pages, names="ab")) == {"a": 1, "b": 3}
    assert sync_counts(saved(tmp_path, *pages, names="aa")) == {"a": 2}
    assert said(saved(tmp_path, *reversed(pages), names="aa"), "give the older scrape first")


def test_a_file_given_twice_counts_once(tmp_path):
    page = Member().sync(1, 1).page()
    assert sync_counts(saved(tmp_path, page, page)) == {"a1": 2}


def test_two_clusters_are_refused(tmp_path):
    ours, theirs = Member("a1").record_trip("b2", 1), Member("e5").record_trip("f6", 1)
    with pytest.raises(InputError, match="different clusters"):
        saved(tmp_path, ours.page(), theirs.page())


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("Date: Wed, 31 Jan 99999 14:05:00 GMT\n", "page:1: .* is no date"),
        (f"etcd_server_is_leader 1 {'9' * 400}\n", "page:1: .* is not a timestamp"),
    ],
    ids=["date", "timestamp"],
)
def test_a_time_beyond_the_calendar_is_refused(page, message):
    with pytest.raises(InputError, match=message):
        parse_scrapes(page, "page")
