import pytest

from raftlab_records.formats.rows import Link, Repair
from raftlab_testbed.experiment.settings import FaultSettings
from raftlab_testbed.faults.injector import Injector
from tests.testbed.experiments import live_cluster, measure, reaches, round_trips

pytestmark = pytest.mark.slow

NETWORK = {
    "matrix": {"a": {"a": "1ms", "b": "3ms", "c": "4ms"}, "b": {"b": "0ms", "c": "9ms"}},
    "placement": {"a": 2, "b": 3},
    "client_zone": "c",
}


def test_a_zone_fails_at_once_and_the_client_has_its_zones_delays(tmp_path, on_backend):
    faults = [{"kind": "process", "target": "zone:a"}]
    run = measure(tmp_path, **on_backend(network=NETWORK, workload={"writes": 5}, faults=faults))

    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "valid"), case.verdict_reason
    assert sorted((r.trial, r.replica) for r in run.rows(Repair)) == [(1, "r1"), (1, "r2")]
    links = [link for link in run.rows(Link) if link.source == "client"]
    configured = {link.target: link.configured_ms for link in links}
    assert configured == {"r1": 4, "r2": 4, "r3": 9, "r4": 9, "r5": 9}
    # Calibration takes at most 1 ms off each direction.
    assert all(link.rtt_ms >= 2 * (link.configured_ms - 1) for link in links)


def test_a_zone_that_is_cut_off_keeps_its_own_links(tmp_path):
    with live_cluster(tmp_path, network=NETWORK) as cluster:
        injector = Injector(cluster, FaultSettings(kind="partition", target="zone:a"))
        injector.partition(["r1", "r2"])
        assert round_trips(cluster, "r1", "r2")
        assert not reaches(cluster, "r2", "r3")
