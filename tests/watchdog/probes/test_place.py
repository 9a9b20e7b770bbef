"""The order of the members, on which their watchdogs have to agree."""

import socket

import pytest

from raftlab_watchdog.observation import Observation, ProbeError, Reach
from raftlab_watchdog.probes import roll
from raftlab_watchdog.probes.roll import Roll, place_by_address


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


@pytest.mark.parametrize("itself", ["127.0.0.1", "0.0.0.0"])
def test_members_that_all_call_themselves_this_host_get_a_place_each(monkeypatch, itself):
    addresses, places = ("192.0.2.7", "192.0.2.30", "192.0.2.8"), []
    for own in addresses:
        monkeypatch.setattr(roll, "_source_address", lambda peer, own=own: own)
        peers = [f"http://{address}:8181/" for address in addresses if address != own]
        places.append(place_by_address(f"http://{itself}:8181/", peers))
    assert sorted(places) == [0, 1, 2]


def test_the_source_address_is_that_of_the_route():
    assert roll._source_address("127.0.0.1") == "127.0.0.1"


class Member:
    def __init__(self, reach=Reach.ANSWERED):
        self.reach, self.asked = reach, 0

    def observe(self):
        self.asked += 1
        if self.reach is not Reach.ANSWERED:
            raise ProbeError(self.reach, "no")
        return Observation(self.reach)


def test_no_place_is_guessed_while_names_do_not_resolve(monkeypatch):
    def no_names(*arguments, **options):
        raise socket.gaierror

    members = Roll({"http://127.0.0.1:2/": Member(), "http://localhost:1/": Member()})
    with monkeypatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", no_names)
        assert members.call(serves=False).place is None
    assert members.call(serves=False).place == 1


def test_a_peer_that_refuses_the_login_is_not_asked_at_every_call():
    checks = [Member(), Member(Reach.REFUSED), Member(Reach.CLOSED)]
    members = Roll({f"http://127.0.0.1:{n + 1}/": check for n, check in enumerate(checks)})
    calls = [members.call(serves=None) for _ in range(3)]
    assert [check.asked for check in checks] == [3, 1, 3]
    assert {(call.serves, call.peers_serving, call.absence) for call in calls} == {
        (True, 0, "http://127.0.0.1:2/: no; http://127.0.0.1:3/: no")
    }
