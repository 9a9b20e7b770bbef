import json

import pytest

from raftlab_fitting.inputs.matrix import read_matrix
from raftlab_records import InputError
from raftlab_testbed.runner.campaign import load_campaign
from tests.support import raftlab
from tests.testbed.experiments import write_experiment

CLOUD = "ms,fra,lon,nyc,sgp\nfra,1,16,80,160\nlon,18,2,70,170\nnyc,84,72,3,220\nsgp,160,170,220,4\n"
PLACED = {"placement": {"lon": 2, "fra": 1}}


@pytest.fixture
def load(tmp_path):
    def load(network, table=CLOUD, **experiment):
        (tmp_path / "cloud.csv").write_text(table)
        network = {"matrix": "cloud.csv"} | network
        return load_campaign(write_experiment(tmp_path, network=network, **experiment), read_matrix)

    return load


def test_replicas_and_client_get_the_delays_of_their_zones(load):
    (point,) = load(PLACED | {"round_trip": True, "client_zone": "nyc"}).points
    setup = point.new_case("c").setup
    assert (setup.replicas, setup.zones, setup.client_zone) == (3, ["lon", "lon", "fra"], "nyc")
    assert setup.delay_ms == [[0, 1, 9], [1, 0, 9], [8, 8, 0]]
    assert (point.delay_ms("client", "r3"), point.delay_ms("r3", "client")) == (42, 40)
    assert setup.client_delays_ms == [35.5, 35.5, 41]
    assert setup.client_delay_ms == pytest.approx(112 / 3)
    assert point.zone_delays.names == ("fra", "lon", "nyc", "sgp")


def test_the_inline_form_gives_the_same_delays_as_the_file(load):
    (point,) = load(PLACED | {"round_trip": True}).points
    (inline,) = load(PLACED | {"matrix": point.zone_delays.as_table()}).points
    assert (inline.zone_delays, inline.delays) == (point.zone_delays, point.delays)


def test_with_no_placement_each_zone_holds_one_replica(load):
    (point,) = load({}, cluster={"replicas": 4}).points
    assert point.topology.zones == ["fra", "lon", "nyc", "sgp"]
    assert point.delays[1] == [18, 0, 70, 170]
    assert load({}, "0,1ms,1ms\n1ms,0,1ms\n1ms,1ms,0\n").points[0].zone_delays is None


def test_a_list_of_placements_is_a_grid(load):
    placements = [{"fra": 2, "lon": 2, "nyc": 1}, {"fra": 3, "lon": 0}]
    faults = [{"kind": "hardware", "target": "zone:fra"}]
    cases = [p.new_case(p.name) for p in load({"placement": placements}, faults=faults).points]
    found = {case.name: (case.setup.replicas, case.scenarios[0].failures) for case in cases}
    assert found == {"fra 2, lon 2, nyc 1": (5, 2), "fra 3": (3, 3)}
    assert cases[0].scenarios[0].name == "hardware:zone:fra"


def test_gaps_are_filled_or_left_out_and_named(load):
    table = "from,to,ms\nfra,lon,8\nfra,nyc,40\nlon,nyc,35\nfra,sgp,80\n"
    (point,) = load(PLACED, table).points
    assert point.delays == [[0, 0, 8], [0, 0, 8], [8, 8, 0]]
    assert point.zone_delays.names == ("fra", "lon", "nyc")
    for words in ("one direction only", "no delay within lon", "left out: sgp"):
        assert words in " ".join(point.new_case("c").notes)
    with pytest.raises(InputError, match="the delay between lon and sgp is missing"):
        load({"placement": {"lon": 2, "sgp": 1}}, table)


def test_a_file_that_says_it_holds_round_trips_is_halved(load):
    table = CLOUD.replace("ms", "RTT (ms)")
    assert load(PLACED, table).points[0].delays[0] == [0, 1, 9]
    with pytest.raises(InputError, match="holds round trips, but round_trip is false"):
        load(PLACED | {"round_trip": False}, table)


def in_zone(zone, **keys):
    return {"faults": [{"kind": "partition", "target": f"zone:{zone}", **keys}]}


ROWS = {"matrix": [["0ms", "1ms", "1ms"]] * 3}


@pytest.mark.parametrize(
    ("network", "experiment", "message"),
    [
        ({}, {}, "it has 4 zones. Say where the replicas are: placement"),
        (PLACED, {"cluster": {"replicas": 5}}, "it is 5, but network.placement places 3"),
        ({"placement": {"fra": 2}}, {}, "network.placement: places 2 replicas"),
        ({"placement": {"fra": "3"}}, {}, "network.placement.fra: should be a valid integer"),
        ({"placement": "fra"}, {}, "network.placement: should be a table"),
        ({"placement": {"frb": 3}}, {}, "no zone 'frb'. Did you mean 'fra'?"),
        ({"placement": [{"fra": 3}, {"fra": 3, "lon": 0}]}, {}, "listed twice"),
        (PLACED | {"client_zone": "ny"}, {}, "network.client_zone: the matrix has no zone 'ny'"),
        (PLACED | {"client_zone": "fra", "client_delay": "1ms"}, {}, "not both"),
        (PLACED | ROWS, {}, "network.placement: the matrix needs a different name for each zone"),
        (PLACED | {"matrix": {"fra": {"lon": 8}}}, {}, "from fra to lon: 8 has no unit"),
        (ROWS, in_zone("fra"), "a zone needs a network.matrix that names its zones"),
        (PLACED, in_zone("nyc"), "no replica is in 'nyc'"),
        (PLACED, in_zone("lon", partition="split"), "split chooses its own minority"),
        ({"placement": {"fra": 3}}, in_zone("fra"), "no link to cut"),
    ],
)
def test_refusals(load, network, experiment, message):
    with pytest.raises(InputError) as error:
        load(network, **experiment)
    assert message in str(error.value)


def test_a_dry_run_says_how_the_values_were_taken(load, tmp_path):
    load(PLACED)
    assert "taken as one-way" in raftlab("run", tmp_path / "experiment.toml", "--dry-run").stdout
    load(PLACED | {"round_trip": True})
    listed = json.loads(raftlab("run", tmp_path / "experiment.toml", "--dry-run", "--json").stdout)
    assert "taken as round trips" in listed["notes"][0]


def test_a_driver_may_give_its_profile(load, monkeypatch):
    (point,) = load(PLACED).points
    assert point.new_case("c").setup.profile is None
    driver = type(point.driver)
    monkeypatch.setattr(driver, "raft_profile", lambda _: {"pre_vote": True}, raising=False)
    assert load(PLACED).points[0].new_case("c").setup.profile == {"pre_vote": True}
    monkeypatch.setattr(driver, "raft_profile", lambda _: {"pre_vote": [1]})
    with pytest.raises(InputError, match="should return a dict of booleans, numbers and texts"):
        load(PLACED)
