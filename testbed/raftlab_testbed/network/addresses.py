"""The fixed addresses on the switch's network, which no one outside it can see."""

from collections.abc import Iterable

PLUG_SOCKET = "/plug/switch"

_CLIENT_NUMBER = 100


def number_of(host: str) -> int:
    """Also the host's OpenFlow port."""
    return _CLIENT_NUMBER if host == "client" else int(host[1:])


def ip_of(host: str) -> str:
    return f"10.77.0.{number_of(host)}"


def mac_of(host: str) -> str:
    return f"02:77:00:00:00:{number_of(host):02x}"


def interface_commands(host: str, hosts: Iterable[str]) -> list[str]:
    """For `ip -batch` on a host. The switch passes no broadcast, so ARP could not find a peer."""
    return [f"address add {ip_of(host)}/24 dev eth0", "link set eth0 up"] + [
        f"neighbour replace {ip_of(other)} lladdr {mac_of(other)} dev eth0 nud permanent"
        for other in hosts
        if other != host
    ]


def control_tap_of(guest: str) -> str:
    """A guest's second link leads to the runner, past the switch: it is never delayed or cut."""
    return f"control-{guest}"


def control_ip_of(guest: str, *, of_guest: bool) -> str:
    return f"10.78.{number_of(guest)}.{2 if of_guest else 1}"
