"""RAFT's safety rules under random faults, and what a crash keeps."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from raftlab_model.calibrated import Failures
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.simulation import new_trials, only, run
from raftlab_model.calibrated.simulator import state
from raftlab_model.calibrated.simulator.kinds import FAULT, ROLE, SYNCED
from raftlab_model.calibrated.simulator.settings import KINDS, SETTLED, SLOW_SYNC
from raftlab_model.calibrated.world import new_world
from raftlab_records.errors import RaftlabError
from raftlab_records.systems.description import profile_of
from tests.model.calibrated.scripts import cluster_with, fixed, play

PROFILES = {
    "textbook": {"raft": "textbook"},
    "etcd": {"raft": "etcd", "pre_vote": False},
    "etcd with pre-vote": {"raft": "etcd", "pre_vote": True},
    "ovsdb": {"raft": "ovsdb"},
    "ovsdb with pre-vote": {"raft": "ovsdb", "pre_vote": True, "grants_every_pre_vote": True},
    "opendaylight": {"raft": "opendaylight", "detector_ms": 200, "detector_period_ms": 50},
    "pysyncobj": {"raft": "pysyncobj"},
}
SYNCING = [name for name, given in PROFILES.items() if profile_of(given["raft"]).syncs]
SEEDS = range(40)
HARDWARE = KINDS.index("hardware")
EVERY_KIND = (1 << SLOW_SYNC + 1) - 1
ALL_LOSE_POWER = Failures(kind="hardware", count=3, down_for_ms=50)


def random_world(profile, seed, kinds=EVERY_KIND):
    """Faults of all `kinds` overlap. A sync can outlast a restart, and a link a timeout."""
    rng = random.Random(f"{profile} {seed}")
    size, longest = rng.choice([3, 3, 4, 5, 7]), rng.choice([1, 20, 120])
    cluster = cluster_with(
        **PROFILES[profile],
        replicas=size,
        election_ms=(150, rng.choice([180, 300])),
        delay_ms=tuple(tuple(rng.uniform(0.5, longest) for _ in range(size)) for _ in range(size)),
        jitter_ms=rng.choice([0, 3]),
        entry=rng.choice(["leader", "follower", "any"]),
        clients=rng.choice([1, 3, 8]),
        write_gap_ms=rng.choice([15, 60]),
        poisson_writes=True,
        client_timeout_ms=rng.choice([300, 900]),
        silent_hardware=rng.random() < 0.5,
    )
    costs = fixed(write_cost=0.5, vote_cost=rng.choice([0, 10]))
    costs["sync_time"] = Component((0.1, rng.choice([1, 10]), rng.choice([20, 200])))
    for kind in ("bundle", "process", "hardware"):
        costs[f"{kind}_restart"] = Component((0, 5, rng.choice([10, 600])))
    failures = Failures(
        "poisson",
        mttf_ms=rng.choice([200, 1000, 3000]),
        down_for_ms=rng.choice([1, 100, 700]),
        partition=rng.choice(["isolate", "split", "one-way"]),
    )
    worlds = new_world(cluster, costs, failures, seed)
    worlds["plan"]["kinds"] = kinds
    worlds["method"][["until", "horizon"]] = SETTLED, 5000
    return worlds


def trials_of(worlds, count):
    return run(worlds, new_trials(count, 1, np.ones(1), 0))


def traced(worlds):
    """The rows of one trial's trace, and a function that spells out the log of a row."""
    worlds["method"]["tracing"] = True
    trials_of(worlds, 1)
    w = worlds[0]

    def log(row):
        entries, reign = [], row["reign"]
        for index in range(row["last_index"], 0, -1):
            while index < w["reigns"][reign]["first"]:
                reign = w["reigns"][reign]["before"]
            entries.append(int(reign))
        return entries[::-1]

    return w["output"]["trace"][: w["output"]["traced"]], log


def crashes(worlds):
    """For each restart: the kind of crash, and what was synced, was held and came back.

    Each of those is a term and a log. The syncs are those that had ended by the crash.
    """
    rows, log = traced(worlds)
    rows = rows[np.isin(rows["kind"], [SYNCED, FAULT, ROLE])]
    for replica in range(worlds[0]["group"]["size"]):
        syncs, crash = [(0, (1, [0, 0]))], None
        for row in rows[rows["replica"] == replica]:
            if row["kind"] == FAULT:
                kind = row["fault"]
            elif row["kind"] == SYNCED:
                syncs.append((row["synced_at"], (row["term"], log(row))))
            elif row["role"] == state.DOWN:
                ended = [sync for sync in syncs if sync[0] <= row["at"]]
                crash = kind, ended[-1][1], (row["term"], log(row))
                syncs = ended if kind == HARDWARE else syncs
            elif crash:
                yield *crash, (row["term"], log(row))
                crash = None


@pytest.mark.parametrize("profile", PROFILES)
def test_each_term_has_one_leader_and_no_acknowledged_write_is_lost(profile):
    kinds = EVERY_KIND if profile in SYNCING else EVERY_KIND & ~(1 << HARDWARE)
    trials = np.concatenate([trials_of(random_world(profile, seed, kinds), 100) for seed in SEEDS])
    assert trials["elections"].sum() > 5000
    assert not trials["two_leaders"].any()
    assert not trials["lost_write"].any()


@pytest.mark.parametrize("rule", ["two_leaders", "lost_write"])
def test_power_cuts_break_both_rules_in_a_system_that_never_syncs(rule):
    assert any(trials_of(random_world("pysyncobj", seed), 100)[rule].any() for seed in SEEDS)


@pytest.mark.parametrize("rule", ["two leaders in one term", "lost an acknowledged write"])
def test_a_simulation_that_breaks_a_rule_gives_no_result(rule):
    cluster = cluster_with(replicas=5, entry="any", clients=4)
    failures = Failures("poisson", "partition", mttf_ms=1000, partition="split")
    worlds = new_world(cluster, {}, failures, 0)
    worlds["group"]["majority"], worlds["method"]["horizon"] = 2, 20_000
    with pytest.raises(RaftlabError, match=rule):
        run(worlds, new_trials(20, 1, only(0, cluster), 0))


@pytest.mark.parametrize("profile", PROFILES)
def test_a_power_cut_leaves_what_was_synced_and_a_kill_leaves_all(profile):
    at_stake = {True: 0, False: 0}
    for seed in range(60):
        for kind, synced, held, back in crashes(random_world(profile, seed)):
            assert back == (synced if kind == HARDWARE else held)
            at_stake[kind == HARDWARE] += synced != held
    assert min(at_stake.values()) >= 5


def test_unsynced_entries_do_survive_if_the_hardware_keeps_its_power():
    worlds = random_world("pysyncobj", 0, 1 << HARDWARE)
    worlds["plan"]["power_cuts"] = False
    assert any(back != synced for _, synced, _, back in crashes(worlds))


@pytest.mark.parametrize(
    ("settings", "kind", "lost"),
    [
        ({"raft": "pysyncobj"}, "hardware", True),
        ({"raft": "pysyncobj"}, "process", False),
        ({"raft": "pysyncobj", "shared_cores": 2}, "hardware", False),  # one machine, which lives
        ({"raft": "pysyncobj", "syncs": True, "disk_sync_ms": 8}, "hardware", False),
    ],
)
def test_a_system_that_never_syncs_loses_writes_when_all_lose_power(settings, kind, lost):
    trace = play(cluster_with(**settings), replace(ALL_LOSE_POWER, kind=kind), writers=1)
    assert trace.trial["lost_write"] == lost
    assert trace.trial["outage"] < 800


def test_a_follower_that_lost_its_log_gets_it_again():
    cluster = cluster_with("pysyncobj")
    trace = play(cluster, Failures(kind="hardware", target="r3", down_for_ms=50), writers=1)
    refused = trace.times("r3 -> r1 append reply refused")
    assert refused and max(refused) < trace.first("r3 -> r1 append reply, term 1", 150) < 200


def test_a_vote_that_was_not_synced_is_never_sent():
    """r3 would have answered at 215 ms. It loses power at 150, and is back 5 ms later."""
    cluster = cluster_with(disk_sync_ms=100, election_ms=(150, 900))
    r3_dies = Failures(kind="hardware", target="r3", down_for_ms=5)
    trace = play(cluster, r3_dies, at=150, until=300, r2=[5, 900], r1=[900])
    assert trace.first("r3 is follower, term 2") < 150 < trace.first("r3 is follower, term 1")
    assert trace.first("r3 -> r2 vote") == math.inf
