"""Gives the runner one daemon on each remote machine, and a relay there if one is needed."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.progress import Progress
from raftlab_testbed.backends.base import Deployment, refuse_frame_effects, refuse_other_systems
from raftlab_testbed.backends.host import ECHO_PORT, Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.relayed import RelayedNetwork
from raftlab_testbed.backends.ssh.driver_files import DriverFiles
from raftlab_testbed.backends.ssh.host import RemoteHost
from raftlab_testbed.backends.ssh.machine import Machine
from raftlab_testbed.backends.user_command import run_user_command
from raftlab_testbed.common.channel import Caller
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.experiment.backend_settings import SshHost, SshSettings
from raftlab_testbed.experiment.point import CLIENT, Point

_LARGE_VALUE_BYTES = 10_000  # seven packets, which add about 0.1 ms in bench_firewall


class UsersHost(RemoteHost):
    """A machine of the user's, with a firewall, perhaps a relay, and commands for its power."""

    def __init__(
        self,
        name: str,
        entry: SshHost,
        machine: Machine,
        point: Point,
        claim: Claim,
        files: DriverFiles,
    ) -> None:
        self.on_boot: Callable[[UsersHost], None] = lambda _: None
        self._entry = entry
        self._off = False
        self._admitted: list[str] = []  # empty: there is no firewall
        self._claim = claim
        self._power_note = {
            "power_on": entry.power_on,
            "host": entry.host,
            "config": str(_key(point, entry.host)[2]),
            "folder": str(point.folder.resolve()),
            "boot_ms": point.settings.cluster.ready_timeout,
        }
        super().__init__(name, entry.address or machine.address, machine, point, claim, files)

    def admit_only(self, addresses: list[str]) -> None:
        """Close every port that is opened from now on to other addresses, also after a boot."""
        self._admitted = addresses
        self._raise_firewall(self)
        self.call("check_firewall", bind=self.bind)

    def start_relay(self) -> Caller:
        stream = self._machine.start(self._login, "raftlab_testbed.network.relay")
        relay = Caller(f"the relay on {self.name}", stream)
        self._raise_firewall(relay)
        return relay

    def power_off(self) -> Moment:
        command = self._entry.power_off
        assert command
        self._claim.note(**self._power_note)
        self._off = True
        moment = self.silence(lambda: run_user_command(command, self._point.folder))
        self._login.close()
        return moment

    def power_on(self) -> bool:
        super().power_on()
        self._raise_firewall(self)
        self.on_boot(self)
        return True

    def close(self) -> None:
        with contextlib.suppress(RaftlabError):  # what stays is removed at the end of the run
            if self._off:
                self._switch_on()
            else:
                self.call("discard_folder_at_end", 5)
        super().close()

    def _raise_firewall(self, helper: Host | Caller) -> None:
        if self._admitted:
            helper.call("admit_only", addresses=self._admitted)

    def _switch_on(self) -> None:
        assert self._entry.power_on
        run_user_command(self._entry.power_on, self._point.folder)
        self._claim.withdraw(**self._power_note)
        self._off = False


class SshBackend:
    def __init__(self) -> None:
        self._machines: dict[tuple[str, str, Path], Machine] = {}

    def check(self, point: Point) -> None:
        refuse_frame_effects(point)
        settings, count = _settings(point), len(point.replicas)
        refuse_other_systems(point)
        if len(settings.hosts) < count:
            raise InputError(
                f"ssh.hosts: {count} replicas need {count}, not {len(settings.hosts)}."
            )
        places = [e.address or e.host.rpartition("@")[2] for e in settings.hosts[:count]]
        _refuse_shared_source(point, places)
        if any(fault.definition.needs_power_switch for fault in point.settings.faults):
            names = [entry.host for entry in settings.hosts[:count]] + [settings.client]
            for number, entry in enumerate(settings.hosts[:count], 1):
                if not (entry.power_off and entry.power_on):
                    raise InputError(
                        f"ssh.hosts[{number}]: hardware faults need power_off and power_on."
                    )
                if names.count(entry.host) > 1:
                    raise InputError(
                        f"ssh.hosts[{number}]: {entry.host} may be powered off, "
                        "so it cannot hold the client or a second replica too."
                    )

    def prepare(self, point: Point, progress: Progress) -> None:
        entries = _entries(point)
        unchecked = {e.host for e in entries.values() if _key(point, e.host) not in self._machines}
        if unchecked:
            progress(f"checking {', '.join(sorted(unchecked))}", 0.0)

        def examine(host: str) -> None:
            key = _key(point, host)
            self._machines[key] = Machine(host, _settings(point), key[2])

        in_parallel(examine, sorted(unchecked))
        addresses = []
        for name in point.replicas:
            entry = entries[name]
            addresses.append(entry.address or self._machines[_key(point, entry.host)].address)
            if "." not in addresses[-1]:
                raise RaftlabError(f"{entry.host} was not reached over IPv4: give it an address.")
        _refuse_shared_source(point, addresses)  # two aliases may name one host

    @contextmanager
    def deploy(self, point: Point, claim: Claim, logs: Path) -> Iterator[Deployment]:
        entries = _entries(point)
        files = DriverFiles(point.driver.host_files())
        hosts: dict[str, UsersHost] = {}
        with ExitStack() as stack:
            stack.callback(lambda: in_parallel(UsersHost.close, list(hosts.values())))

            def connect(name: str) -> None:
                machine = self._machines[_key(point, entries[name].host)]
                host = hosts[name] = UsersHost(name, entries[name], machine, point, claim, files)
                if name != CLIENT:
                    host.reserve_ports(point.driver.ports)

            in_parallel(connect, entries, finish=True)
            if _settings(point).firewall:
                _admit_one_another([hosts[name] for name in point.replicas], hosts[CLIENT])
            relays: dict[str, Caller] = {}
            stack.callback(lambda: in_parallel(Caller.close, list(relays.values())))

            def start_relay(name: str) -> None:
                relays[name] = hosts[name].start_relay()

            in_parallel(start_relay, point.replicas if _relayed(point) else [], finish=True)
            network = RelayedNetwork(relays, dict(hosts), point)
            for name in relays:
                hosts[name].on_boot = lambda host: network.replace_relay(
                    host.name, host.start_relay()
                )
            in_order: dict[str, Host] = {name: hosts[name] for name in entries}
            yield Deployment(in_order, network, real_machines=True, flags=_firewall_flags(point))


def _admit_one_another(replicas: list[UsersHost], client: UsersHost) -> None:
    """Each replica's host admits the addresses at which it sees the run's hosts."""
    mirrors = [host.address(ECHO_PORT) for host in replicas]
    in_parallel(lambda host: host.call("open_mirror", address=host.address(ECHO_PORT)), replicas)
    seen = in_parallel(
        lambda host: host.call("addresses_seen_by", mirrors=mirrors), [*replicas, client]
    )

    def admit(number: int) -> None:
        replicas[number].call("close_mirror")
        # A replica may dial from the address that it listens on, whatever its host's routes say.
        addresses = {row[number] for row in seen} | {host.bind for host in replicas}
        replicas[number].admit_only(sorted(addresses))

    in_parallel(admit, range(len(replicas)))


def _firewall_flags(point: Point) -> list[str]:
    if not _settings(point).firewall or point.settings.workload.value_bytes <= _LARGE_VALUE_BYTES:
        return []
    return [
        "Large values are slower behind ssh.firewall, which costs the replicas TCP's segmentation "
        "offload. If no other machine can reach the hosts, set it to false."
    ]


def _relayed(point: Point) -> bool:
    return point.delays is not None or any(f.definition.cuts_links for f in point.settings.faults)


def _refuse_shared_source(point: Point, addresses: list[str]) -> None:
    if not _relayed(point) or point.driver.peer_addressing not in ("source-address", "owner"):
        return
    for number, address in enumerate(addresses, 1):
        if (first := addresses.index(address) + 1) < number:
            raise InputError(
                f"ssh.hosts[{number}]: r{first} and r{number} are both on {address}. Relays tell "
                f"replicas of {point.raft} apart by source address, so with "
                "delays or partitions each needs a host, or an address, of its own."
            )


def _settings(point: Point) -> SshSettings:
    if point.settings.ssh is None:
        raise InputError('ssh: backend = "ssh" needs this table, with hosts and client.')
    return point.settings.ssh


def _entries(point: Point) -> dict[str, SshHost]:
    settings = _settings(point)
    replicas = dict(zip(point.replicas, settings.hosts, strict=False))
    return replicas | {CLIENT: SshHost(host=settings.client)}


def _key(point: Point, host: str) -> tuple[str, str, Path]:
    settings = _settings(point)
    config = point.folder / Path(settings.config).expanduser()
    return host, settings.model_dump_json(), config
