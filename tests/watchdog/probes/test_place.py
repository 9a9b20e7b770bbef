"""The order of the members, on which their watchdogs have to agree."""

from raftlab_watchdog.probes import serving
from raftlab_watchdog.probes.serving import place_by_address


def test_members_on_one_host_agree_however_they_spell_it():
    ports = (8181, 18181, 9000)
    places = [
        place_by_address(
            f"http://localhost:{own}/data",
            [f"http://127.0.0.1:{port}/data" for port in ports if port != own],
        )
        for own in ports
    ]
    assert places == [0, 2, 1]


def test_members_that_all_call_themselves_loopback_get_a_place_each(monkeypatch):
    addresses, places = ("192.0.2.7", "192.0.2.30", "192.0.2.8"), []
    for own in addresses:
        monkeypatch.setattr(serving, "_source_address", lambda peer, own=own: own)
        peers = [f"http://{address}:8181/" for address in addresses if address != own]
        places.append(place_by_address("http://127.0.0.1:8181/", peers))
    assert sorted(places) == [0, 1, 2]


def test_the_source_address_is_that_of_the_route():
    assert serving._source_address("127.0.0.1") == "127.0.0.1"
