"""Single elections, message by message. `scripts` says how a trial starts.

Links take 5 ms, heartbeats leave every 30 ms, and the fault comes at 100 ms. So the followers last
hear from r1 at 95 ms, which for etcd counts as its tick at 90 ms.
"""

from dataclasses import replace

from raftlab_model.calibrated import Failures
from tests.model.calibrated.scripts import LEADER_DIES, cluster_with, fixed, play

ROUTINE = ("append", "commit")


def test_the_first_follower_to_time_out_wins():
    trace = play(cluster_with(), r2=[150])
    trace.expect(
        """
         95  r1 -> r2 append, term 1
         95  r1 -> r3 append, term 1
        100  r1 has a hardware fault
        100  r1 is down, term 1
        245  r2 is candidate, term 2
        250  r2 -> r3 vote request, term 2
        250  r3 is follower, term 2
        255  r3 -> r2 vote, term 2
        255  r2 is leader, term 2
        260  r2 -> r3 append, term 2          # the empty entry that begins a term
        265  r3 -> r2 append reply, term 2
        270  r2 -> r3 commit, term 2
        290  r2 -> r3 append, term 2          # the first heartbeat
        """,
        start=95,
        end=290,
    )
    assert (trace.trial["election"], trace.trial["terms"], trace.trial["elections"]) == (155, 1, 1)


def test_two_that_stand_within_one_delay_split_the_vote():
    # The start and three heartbeats each draw a timeout, so the fifth is the candidate's.
    trace = play(cluster_with(), r2=[150] * 4 + [200], r3=[153] * 4 + [160])
    trace.expect(
        """
        245  r2 is candidate, term 2
        248  r3 is candidate, term 2
        250  r2 -> r3 vote request, term 2
        253  r3 -> r2 vote request, term 2
        255  r3 -> r2 vote refused, term 2
        258  r2 -> r3 vote refused, term 2
        408  r3 is candidate, term 3
        413  r3 -> r2 vote request, term 3
        413  r2 is follower, term 3
        418  r2 -> r3 vote, term 3
        418  r3 is leader, term 3
        """,
        start=101,
        end=418,
    )
    assert (trace.trial["election"], trace.trial["terms"], trace.trial["elections"]) == (318, 2, 1)


def test_etcd_asks_for_pre_votes_and_syncs_before_it_asks_or_votes():
    play(cluster_with("etcd", pre_vote=True, disk_sync_ms=2), r2=[180]).expect(
        """
        270  r2 is pre-candidate, term 1
        275  r2 -> r3 pre-vote request, term 2
        280  r3 -> r2 pre-vote, term 2        # nothing was stored for it
        280  r2 is candidate, term 2
        287  r2 -> r3 vote request, term 2
        287  r3 is follower, term 2
        294  r3 -> r2 vote, term 2
        294  r2 is leader, term 2
        299  r2 -> r3 append, term 2          # sent while the leader syncs
        """,
        start=101,
        end=300,
    )


def test_a_voter_that_heard_the_leader_later_ignores_the_request():
    far_from_r3 = ((0, 5, 35), (5, 0, 5), (35, 5, 0))
    play(cluster_with("etcd", delay_ms=far_from_r3), r2=[150]).expect(
        """
        125  r1 -> r3 append, term 1
        240  r2 is candidate, term 2
        245  r2 -> r3 vote request, term 2    # r3's lease runs from 120 to 270
        390  r2 is candidate, term 3
        395  r2 -> r3 vote request, term 3
        395  r3 is follower, term 3
        400  r3 -> r2 vote, term 3
        400  r2 is leader, term 3
        """,
        start=101,
        end=400,
    )


def test_a_candidate_that_lacks_the_last_entry_is_refused():
    # r1's write reaches r3 at 5 ms. r1 is cut off at 9 ms, before the write reaches r2.
    far_from_r2 = ((0, 20, 5), (20, 0, 5), (5, 5, 0))
    cut_off = replace(LEADER_DIES, kind="partition")
    cluster = cluster_with(delay_ms=far_from_r2)
    play(cluster, cut_off, at=9, writers=1, r2=[150], r3=[200]).expect(
        """
        170  r2 is candidate, term 2
        175  r2 -> r3 vote request, term 2
        175  r3 is follower, term 2
        180  r3 -> r2 vote refused, term 2
        205  r3 is candidate, term 3          # refusing did not restart its timer
        210  r3 -> r2 vote request, term 3
        210  r2 is follower, term 3
        215  r2 -> r3 vote, term 3
        215  r3 is leader, term 3
        """,
        start=11,
        end=215,
    )


def test_a_follower_that_was_cut_off_deposes_etcds_leader():
    cut_off = Failures(kind="partition", target="r3", down_for_ms=210)
    trace = play(cluster_with("etcd"), cut_off, r2=[240], r3=[180])
    trace.expect(
        """
        270  r3 is candidate, term 2
        310  r3 is repaired
        310  r3 -> r1 vote request, term 2    # both ignore it, since they have a leader
        310  r3 -> r2 vote request, term 2
        315  r1 is follower, term 2           # but r3's answer to a heartbeat names term 2
        450  r3 is candidate, term 3
        455  r3 -> r1 vote request, term 3
        455  r1 is follower, term 3
        455  r3 -> r2 vote request, term 3
        455  r2 is follower, term 3
        460  r1 -> r3 vote, term 3
        460  r3 is leader, term 3
        460  r2 -> r3 vote, term 3
        """,
        start=101,
        without=ROUTINE,
    )
    assert trace.first("r3 -> r1 append reply refused, term 2") == 315


def test_with_pre_vote_it_returns_quietly():
    cut_off = Failures(kind="partition", target="r3", down_for_ms=210)
    play(cluster_with("etcd", pre_vote=True), cut_off, r2=[240], r3=[180]).expect(
        """
        270  r3 is pre-candidate, term 1
        310  r3 is repaired
        310  r3 is follower, term 1
        310  r3 -> r1 pre-vote request, term 2
        310  r3 -> r2 pre-vote request, term 2
        """,
        start=101,
        without=ROUTINE,
    )


def test_a_paused_leader_learns_of_its_successor_when_it_wakes():
    play(cluster_with("pysyncobj"), Failures(kind="pause", down_for_ms=300), r2=[150]).expect(
        """
        245  r2 is candidate, term 2
        250  r2 -> r3 vote request, term 2
        250  r3 is follower, term 2
        255  r3 -> r2 vote, term 2
        255  r2 is leader, term 2
        400  r1 is repaired
        400  r2 -> r1 vote request, term 2
        400  r1 is follower, term 2
        405  r1 -> r2 vote, term 2
        """,
        start=101,
        without=ROUTINE,
    )


def test_a_leader_that_restarts_in_time_breaks_a_tie():
    restart = Failures(kind="process", down_for_ms=50)
    costs = fixed(process_restart=20, rejoin_cost=10)
    play(cluster_with(), restart, costs=costs, r2=[150], r3=[153]).expect(
        """
        170  r1 is repaired
        170  r1 is follower, term 1
        245  r2 is candidate, term 2
        248  r3 is candidate, term 2
        250  r2 -> r1 vote request, term 2
        250  r1 is follower, term 2
        250  r2 -> r3 vote request, term 2
        253  r3 -> r1 vote request, term 2
        253  r3 -> r2 vote request, term 2
        255  r1 -> r2 vote, term 2
        255  r2 is leader, term 2
        255  r3 -> r2 vote refused, term 2
        258  r1 -> r3 vote refused, term 2
        258  r2 -> r3 vote refused, term 2
        260  r3 is follower, term 2
        """,
        start=101,
        without=ROUTINE,
    )


def test_an_ovsdb_leader_that_is_cut_off_steps_down_and_stands_again():
    cut_off = replace(LEADER_DIES, kind="partition")
    play(cluster_with("ovsdb"), cut_off, r1=[200], r2=[160]).expect(
        """
        255  r2 is candidate, term 2
        260  r2 -> r3 vote request, term 2
        260  r3 is follower, term 2
        265  r3 -> r2 vote, term 2
        265  r2 is leader, term 2
        400  r1 is follower, term 1           # its check at 200 still counted answers
        400  r1 is candidate, term 2
        600  r1 is candidate, term 3
        """,
        start=101,
        end=600,
        without=ROUTINE,
    )


def test_opendaylight_hands_over_when_its_bundle_stops():
    cluster = cluster_with("opendaylight", timer_resolution_ms=0)
    play(cluster, replace(LEADER_DIES, kind="bundle"), r2=[300]).expect(
        """
        100  r1 has a bundle fault
        100  r1 is down, term 1
        105  r1 -> r2 timeout now, term 1
        105  r2 is candidate, term 2
        110  r2 -> r3 vote request, term 2
        110  r3 is follower, term 2
        115  r3 -> r2 vote, term 2
        115  r2 is leader, term 2
        """,
        start=100,
        without=ROUTINE,
    )


def test_opendaylight_lets_timeouts_pass_until_its_detector_suspects_the_leader():
    detector = {"detector_ms": 500, "detector_period_ms": 0, "detector_check_ms": 0}
    cluster = cluster_with("opendaylight", timer_resolution_ms=0, **detector)
    play(cluster, r2=[150], r3=[250]).expect(
        """
        695  r2 is candidate, term 2          # 95 + 4 * 150, the first timeout after 600
        700  r2 -> r3 vote request, term 2
        700  r3 is follower, term 2
        705  r3 -> r2 vote, term 2
        705  r2 is leader, term 2
        """,
        start=101,
        without=ROUTINE,
    )
