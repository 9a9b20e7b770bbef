"""The calibrated model's tables in a parameter file."""

import pytest

from raftlab_model.calibrated import read_calibrated
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Component
from raftlab_model.calibrated.stored import tables_for
from raftlab_records import InputError
from raftlab_records.formats.parameters import assumed, measured, read_parameters, write_parameters
from raftlab_records.systems.description import profile_of


def test_a_profile_comes_back_from_its_file(tmp_path):
    own = profile_of("mine", own={"like": "ovsdb", "detector_ms": 700})
    write_parameters(tmp_path / "p.toml", tables_for([Cluster(raft="mine", profile=own)], {}))
    assert read_calibrated(read_parameters(tmp_path / "p.toml")).cluster.raft_profile == own


def test_parameters_come_back_from_their_file(tmp_path):
    etcd = {"raft": "etcd", "profile": profile_of("etcd"), "watchdog": False}
    clusters = [Cluster(replicas=size, **etcd) for size in (5, 3)]
    table = {"write_cost": measured((1.0, 2.0, 4.0), 50), "vote_cost": assumed(3.0)}
    write_parameters(tmp_path / "p.toml", tables_for(clusters, table))
    found = read_calibrated(read_parameters(tmp_path / "p.toml"))
    assert found.cluster == clusters[0]
    assert found.components["write_cost"] == Component((1, 2, 4), 50)
    assert found.measured["replicas"] == [5, 3]
    assert "vote_cost" in found.assumed and "write_cost" not in found.assumed


def test_predictions_are_for_the_longest_log_that_was_measured():
    tables = tables_for([Cluster(log_entries=count) for count in (100, 2100, 500)], {})
    assert read_calibrated(tables).cluster.log_entries == 2100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[paper]", "no .calibrated.RAFT. table"),
        ("[calibrated.a]\n[calibrated.b]", "Choose one"),
        ('[calibrated.a]\nwrite_cots = "1ms"', "Did you mean 'write_cost'"),
        ("[calibrated.a]\nwrite_cost = 3", "no unit"),
        ('[calibrated.a]\nwrite_cost = ["2ms", "1ms"]', "ascending"),
        ('[calibrated.a.settings]\nreplicas = "three"', "should be a count"),
        ('[calibrated.a.settings]\nheartbeat = "1s"', "below the election timeout"),
    ],
)
def test_mistakes_in_the_file_are_named(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibrated(read_parameters(tmp_path / "p.toml"))
