"""Checks that a run can do the user's cluster no harm, and connects the client's host to it."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.faults import fault_kind
from raftlab_records.progress import Progress
from raftlab_testbed.backends.base import Deployment, Member
from raftlab_testbed.backends.child import Child
from raftlab_testbed.backends.external.cleanup import delete_keys
from raftlab_testbed.backends.external.diagnosis import explained_connection
from raftlab_testbed.backends.external.members import ExternalMember, ExternalNetwork
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.relayed import LOOPBACK
from raftlab_testbed.drivers.etcd.gateway import Address
from raftlab_testbed.drivers.etcd.quota import Room
from raftlab_testbed.experiment.backend_settings import ExternalSettings
from raftlab_testbed.experiment.point import CLIENT, Point

_FILES = ("ca_file", "cert_file", "key_file", "password_file")
_SECONDS = 10


class ExternalBackend:
    def check(self, point: Point) -> None:
        experiment, settings = point.settings, _settings(point)
        if "external" not in point.system.backends:
            raise InputError("cluster.raft: the external backend measures etcd only.")
        if len(settings.endpoints) != len(point.replicas):
            raise InputError(f"cluster.replicas: there are {len(settings.endpoints)} endpoints.")
        for key in sorted(experiment.network.model_fields_set):
            raise InputError(f"network.{key}: an external cluster's network is measured as it is.")
        stalls = [kind for kind in settings.commands if fault_kind(kind).holds_syncs]
        for key in point.disk_keys + [f"external.commands.{kind}" for kind in stalls]:
            raise InputError(f"{key}: raftlab can hold the syncs only of replicas that it starts.")
        if experiment.watchdog.enabled:
            raise InputError("watchdog.enabled: raftlab runs none beside an external cluster.")
        for key in sorted(point.options.keys() & {"binary", "quota_bytes", "unsafe_no_fsync"}):
            raise InputError(f"driver.{key}: raftlab does not start an external cluster.")
        for key in _FILES:
            if (file := getattr(settings, key)) and not _path(point, file).is_file():
                raise InputError(f"external.{key}: there is no file {_path(point, file)}.")
        if experiment.workload.sweep:
            raise InputError("workload.sweep: it saturates a cluster, so it is not for a live one.")
        for number, fault in enumerate(experiment.faults, 1):
            if fault.definition.one_link or fault.definition.replaces:
                raise InputError(f"faults[{number}].kind: no command can cause a {fault.kind}.")
            if fault.definition.cuts_links and (
                fault.partition != "isolate" or fault.schedule != "trials" or fault.hits_many
            ):
                raise InputError(f"faults[{number}]: commands can isolate one replica at a time.")
            for kind in {each.name for each in fault.definition.members} - set(settings.commands):
                raise InputError(
                    f"faults[{number}].kind: on an external cluster, a {kind} fault needs "
                    f"[external.commands.{kind}] with inject and repair."
                )

    def prepare(self, point: Point, progress: Progress) -> None:
        addresses = _addresses(point, f"raftlab/{secrets.token_hex(6)}/")
        found = []
        for address in addresses:
            with explained_connection(address) as etcd:
                found.append(etcd.membership(_SECONDS))
        voters = found[0].voters
        if (
            any(f.cluster != found[0].cluster for f in found)
            or sorted(f.member for f in found) != voters
        ):
            raise InputError(
                f"external.endpoints: give one endpoint for each of the {len(voters)} voting "
                f"members of the cluster at {addresses[0].endpoint}, and no other."
            )
        _require_room(point, addresses)
        with explained_connection(addresses[0]) as etcd:
            etcd.check_access(_SECONDS)

    @contextmanager
    def deploy(self, point: Point, claim: Claim, logs: Path) -> Iterator[Deployment]:
        prefix = f"raftlab/{claim.run_id}/"
        addresses = _addresses(point, f"{prefix}{secrets.token_hex(4)}/")
        _require_room(point, addresses)  # again, since earlier cases have used some
        with explained_connection(addresses[0]) as etcd:
            versions = {"etcd": etcd.version(_SECONDS)}
        claim.note(etcd=list(map(str, _addresses(point, prefix))))
        named = dict(zip(point.replicas, addresses, strict=True))
        members = {
            name: ExternalMember(
                name, address.endpoint, _settings(point).commands, point.folder, claim
            )
            for name, address in named.items()
        }
        network = ExternalNetwork(members, {name: str(address) for name, address in named.items()})
        with ExitStack() as stack:
            stack.callback(_delete_keys_if_possible, addresses)
            for member in members.values():
                stack.callback(member.repair)
            stream = Child("raftlab_testbed.host", claim.run_id, logs / "client-host.log")
            client = stack.enter_context(closing(Host(CLIENT, LOOPBACK, stream)))
            external_members: dict[str, Member] = dict(members)
            yield Deployment({CLIENT: client}, network, versions, external_members)


def _require_room(point: Point, addresses: list[Address]) -> None:
    """Writes that cannot be finished would use up the cluster's quota for nothing."""
    workload = point.settings.workload
    for address in addresses:
        with explained_connection(address) as etcd:
            Room(etcd).require(workload.warmup + workload.writes, workload.value_bytes)


def _delete_keys_if_possible(addresses: list[Address]) -> None:
    with suppress(RaftlabError):  # tried again, and reported, at the end of the run
        delete_keys(addresses)


def _settings(point: Point) -> ExternalSettings:
    if point.settings.external is None:
        raise InputError('external: backend = "external" needs this table, with endpoints.')
    return point.settings.external


def _path(point: Point, file: str) -> Path:
    return point.folder / Path(file).expanduser()


def _addresses(point: Point, prefix: str) -> list[Address]:
    settings = _settings(point)
    files = {key: str(_path(point, file)) for key in _FILES if (file := getattr(settings, key))}
    return [
        Address(
            endpoint,
            prefix,
            user=settings.user,
            password_env=settings.password_env,
            quota_bytes=str(settings.quota_bytes) if settings.quota_bytes else None,
            **files,
        )
        for endpoint in settings.endpoints
    ]
