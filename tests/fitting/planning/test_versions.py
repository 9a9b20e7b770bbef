"""Which rules of election a cluster is given, by what is known of its version."""

import shutil

import pytest

from raftlab.experiments.planning import read_cluster_file
from raftlab.experiments.predicting import predict_file
from raftlab_fitting.forecast.setups import inputs_without_a_file
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_fitting.planning.judging import Goals
from raftlab_fitting.planning.request import PlanRequest, space_of
from raftlab_fitting.planning.timers import Tuning
from raftlab_fitting.runs.case_data import load_cases
from raftlab_model.calibrated import read_calibrated
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.stored import tables_for
from raftlab_records.formats.observed import Observed, ObservedMember, observed_tables
from raftlab_records.formats.run import Run
from raftlab_records.systems.description import profile_of
from tests.support import ROOT, raftlab

METRICS = ROOT / "examples/data/etcd-metrics"


def observation(raft="etcd", **facts):
    return observed_tables(Observed(raft, tuple(map(ObservedMember, "abc")), **facts))


def space_without_a_file(parameters, raft="etcd"):
    source = parameters_for(raft, parameters)
    return space_of(PlanRequest(), Goals(9000), source, inputs_without_a_file(raft, source))


@pytest.fixture
def old_etcd(tmp_path):
    """An experiment whose etcd says that it is 3.4."""
    (tmp_path / "etcd").write_text('#!/bin/sh\necho "etcd Version: 3.4.23"\n')
    (tmp_path / "etcd").chmod(0o755)
    (tmp_path / "e.toml").write_text('[cluster]\nraft = "etcd"\n[driver]\nbinary = "./etcd"\n')
    return tmp_path / "e.toml"


@pytest.mark.parametrize("parameters", [None, "ideal", observation()])
def test_an_etcd_of_unknown_version_has_pre_vote(parameters):
    assert Cluster(raft="etcd").raft_profile.pre_vote
    space = space_without_a_file(parameters)
    assert space.base.cluster.raft_profile.pre_vote
    assert "Pre-vote is taken to be on, the default since etcd 3.5." in space.notes


@pytest.mark.parametrize(
    ("facts", "on", "why"),
    [
        ({"version": "3.4.23"}, False, "off, the default of etcd 3.4.23"),
        ({"version": "3.10.0"}, True, "on, the default of etcd 3.10.0"),
        ({"version": "3.5.9", "pre_vote": False}, False, "off, as the parameters say"),
    ],
)
def test_an_observed_etcd_has_the_pre_vote_of_its_version(old_etcd, facts, on, why):
    from_file = read_cluster_file(old_etcd).space(observation(**facts), PlanRequest(), Goals(9000))
    for space in (space_without_a_file(observation(**facts)), from_file):
        assert space.base.cluster.raft_profile.pre_vote is on
        assert f"Pre-vote is taken to be {why}." in space.notes


def test_the_etcd_on_this_machine_decides_a_prediction_but_no_plan(old_etcd):
    predicted = predict_file(old_etcd, trials=100)
    assert "off, the default of etcd 3.4.23" in " ".join(predicted.notes)
    planned = read_cluster_file(old_etcd).space(None, PlanRequest(), Goals(9000))
    assert planned.base.cluster.raft_profile.pre_vote


@pytest.mark.parametrize(
    ("backend", "options", "recorded", "on"),
    [
        ("local", {}, None, False),
        ("ssh", {"pre_vote": True}, None, True),
        ("external", {}, None, True),
        ("local", {}, {"pre_vote": True}, True),
        ("external", {}, {"pre_vote": False}, False),
    ],
)
def test_a_stored_run_keeps_the_pre_vote_that_it_had(tmp_path, backend, options, recorded, on):
    run = Run.open(shutil.copytree(ROOT / "tests/records/format-1", tmp_path / "run"))
    run.manifest.experiment["driver"] = options
    setup = run.cases[0].setup
    setup.raft, setup.backend, setup.profile = "etcd", backend, recorded
    assert load_cases(run)[0].cluster.raft_profile.pre_vote is on


@pytest.mark.parametrize("on", [False, True])
def test_a_calibration_keeps_its_pre_vote_and_an_earlier_one_had_none_unless_it_says(on):
    tables = tables_for([Cluster(raft="etcd", profile=profile_of("etcd", {"pre_vote": on}))], {})
    assert read_calibrated(tables).cluster.raft_profile.pre_vote is on
    tables["calibrated.etcd.profile"].clear()
    assert not space_without_a_file(tables).base.cluster.raft_profile.pre_vote
    del tables["calibrated.etcd.profile"]
    assert not read_calibrated(tables).cluster.raft_profile.pre_vote


@pytest.mark.parametrize(
    ("flags", "own"),
    [
        (["2500ms"], Tuning(2500, 5000, 100)),
        (["2500ms", "--heartbeat", "250ms"], Tuning(2500, 5000, 250)),
        (["1000ms", "--heartbeat", "150ms"], Tuning(900, 1800, 150)),
    ],
)
def test_an_observed_etcd_has_the_default_heartbeat_unless_stated(tmp_path, flags, own):
    raftlab("observe", METRICS, "--out", tmp_path / "p.toml", "--election-timeout", *flags)
    assert space_without_a_file(tmp_path / "p.toml").own_timers == own


def test_observe_refuses_timers_that_no_etcd_runs():
    done = raftlab("observe", METRICS, "--election-timeout", "250ms", expect=2)
    assert "cannot run 250 ms with a heartbeat of 100 ms" in done.stderr


NO_PRE_VOTE, INEFFECTIVE, EFFECTIVE = (False, False), (True, True), (True, False)


def pre_vote_of(cluster):
    return cluster.raft_profile.pre_vote, cluster.raft_profile.grants_every_pre_vote


@pytest.mark.parametrize(
    ("versions", "rules"),
    [
        ([None, "2.17.9", "3.1.0", "3.2.6"], NO_PRE_VOTE),
        (["3.3", "3.3.0", "3.3.7", "3.4.4", "3.5.2", "3.6.1"], INEFFECTIVE),
        (["3.3.8", "3.4.5", "3.5.3", "3.6.2", "3.6.10", "3.7", "3.7.0", "4.0.0"], EFFECTIVE),
    ],
)
def test_ovsdb_has_the_pre_vote_of_its_version(tmp_path, versions, rules):
    for version in versions:
        stated = f'[driver]\nversion = "{version}"' if version else ""
        (tmp_path / "e.toml").write_text(f'[cluster]\nraft = "ovsdb"\n{stated}')
        from_file = read_cluster_file(tmp_path / "e.toml").space(None, PlanRequest(), Goals(9000))
        from_log = space_without_a_file(observation("ovsdb", version=version), "ovsdb")
        assert pre_vote_of(from_file.base.cluster) == pre_vote_of(from_log.base.cluster) == rules


def test_a_run_of_ovsdb_that_recorded_no_rules_has_those_of_its_version(tmp_path):
    run = Run.open(shutil.copytree(ROOT / "tests/records/format-1", tmp_path / "run"))
    run.cases[0].setup.raft = "ovsdb"
    for version, rules in (("3.1.0", NO_PRE_VOTE), ("3.5.0", INEFFECTIVE)):
        run.manifest.versions["ovsdb"] = version
        assert pre_vote_of(load_cases(run)[0].cluster) == rules
