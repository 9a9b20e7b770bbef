"""An etcd cluster that already runs. raftlab writes under a prefix of its own, and removes it."""

import contextlib
import secrets
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.formats.rows import FaultKind
from raftlab_records.machine import now_ms
from raftlab_records.progress import Progress
from raftlab_testbed.backends.base import Deployment, Member
from raftlab_testbed.backends.child import Child
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.relayed import LOOPBACK
from raftlab_testbed.backends.user_command import run_user_command
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError
from raftlab_testbed.drivers.etcd import connection_to
from raftlab_testbed.experiment.backend_settings import ExternalSettings
from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.network.base import DirectedLink, Shape

_TLS_FILES = ("ca_file", "cert_file", "key_file")
_SECONDS = 10


class ExternalMember:
    """A member of the user's cluster. Only the user's own commands break or repair it."""

    def __init__(self, name: str, endpoint: str, point: Point) -> None:
        self._words = {
            "{replica}": name,
            "{endpoint}": endpoint,
            "{host}": urlsplit(endpoint).hostname or "",
        }
        self._point = point
        self._commanding = threading.Lock()
        self.active_fault: FaultKind | None = None

    def start(self) -> None:
        """It runs already."""

    def will_not_start(self) -> bool:
        return False

    def fail(self, kind: FaultKind) -> Moment:
        with self._commanding:
            self.active_fault = kind
            return self._run(_settings(self._point).commands[kind].inject)

    def repair(self) -> Moment:
        """Waits for a command that is still running. Does nothing if nothing is wrong."""
        with self._commanding:
            if self.active_fault is None:
                return Moment(now_ms(), 0.0)
            moment = self._run(_settings(self._point).commands[self.active_fault].repair)
            self.active_fault = None
            return moment

    def restart(self, kind: FaultKind) -> None:
        self.repair()

    def thaw(self) -> Moment:
        return self.repair()

    def reboot(self, discard_state: bool) -> None:
        raise RaftlabError(f"{self._words['{endpoint}']} did not rejoin after its repair command.")

    def cpu_ms(self) -> None:
        return None

    def flush(self) -> None:
        """Its roles are polled by the client's host."""

    def log_tail(self) -> str:
        return f"Its endpoint is {self._words['{endpoint}']}."

    def _run(self, command: list[str]) -> Moment:
        """All that is known is that it took effect while the command ran."""
        for word, meaning in self._words.items():
            command = [argument.replace(word, meaning) for argument in command]
        began_ms = now_ms()
        run_user_command(command, self._point.folder)
        half_ms = (now_ms() - began_ms) / 2
        return Moment(began_ms + half_ms, half_ms)


class ExternalNetwork:
    def __init__(self, members: dict[str, ExternalMember], addresses: dict[str, str]) -> None:
        self._members = members
        self._addresses = addresses

    def route(self, source: str | None, target: str, port: str) -> str:
        return self._addresses[target]

    def shape(self, shape: Shape) -> None:
        """Does nothing: check() has refused every [network] setting."""

    def cut(self, links: Collection[DirectedLink]) -> Moment:
        moment = Moment(now_ms(), 0.0)
        for name, member in self._members.items():
            isolated = all((name, other) in links for other in self._members if other != name)
            if isolated != (member.active_fault == "partition"):
                moment = member.fail("partition") if isolated else member.repair()
        return moment


class ExternalBackend:
    def check(self, point: Point) -> None:
        experiment, settings = point.settings, _settings(point)
        if experiment.cluster.raft != "etcd":
            raise InputError("cluster.raft: the external backend measures etcd only.")
        if len(settings.endpoints) != len(point.replicas):
            raise InputError(f"cluster.replicas: there are {len(settings.endpoints)} endpoints.")
        for key in sorted(experiment.network.model_fields_set):
            raise InputError(f"network.{key}: an external cluster's network is measured as it is.")
        if experiment.watchdog.enabled:
            raise InputError("watchdog.enabled: raftlab runs none beside an external cluster.")
        for key in _TLS_FILES:
            if (file := getattr(settings, key)) and not _path(point, file).is_file():
                raise InputError(f"external.{key}: there is no file {_path(point, file)}.")
        for number, fault in enumerate(experiment.faults, 1):
            if fault.kind == "partition" and (
                fault.partition != "isolate"
                or fault.schedule != "trials"
                or fault.target == "majority"
            ):
                raise InputError(f"faults[{number}]: commands can isolate one replica at a time.")
            for kind in set(fault.kinds) - set(settings.commands):
                raise InputError(
                    f"faults[{number}].kind: on an external cluster, a {kind} fault needs "
                    f"[external.commands.{kind}] with inject and repair."
                )

    def prepare(self, point: Point, progress: Progress) -> None:
        endpoints = _settings(point).endpoints
        found = []
        for endpoint in endpoints:
            with (
                _explained(endpoint),
                closing(connection_to(_address(point, endpoint, "-"))) as etcd,
            ):
                found.append(etcd.membership(_SECONDS))
        voters = found[0].voters
        if (
            any(f.cluster != found[0].cluster for f in found)
            or sorted(f.member for f in found) != voters
        ):
            raise InputError(
                f"external.endpoints: give one endpoint for each of the {len(voters)} voting "
                f"members of the cluster at {endpoints[0]}, and no other."
            )

    @contextmanager
    def deploy(self, point: Point, claim: Claim, logs: Path) -> Iterator[Deployment]:
        endpoints = dict(zip(point.replicas, _settings(point).endpoints, strict=True))
        prefix = f"raftlab/{claim.run_id}/"
        claim.note(etcd=[_address(point, endpoint, prefix) for endpoint in endpoints.values()])
        prefix += f"{secrets.token_hex(4)}/"
        addresses = {name: _address(point, url, prefix) for name, url in endpoints.items()}
        members = {name: ExternalMember(name, url, point) for name, url in endpoints.items()}
        with ExitStack() as stack:
            stack.callback(_remove_keys_if_possible, list(addresses.values()))
            for member in members.values():
                stack.callback(member.repair)
            stream = Child("raftlab_testbed.host", claim.run_id, logs / "client-host.log")
            client = stack.enter_context(closing(Host(CLIENT, LOOPBACK, stream)))
            with _explained(endpoints["r1"]), closing(connection_to(addresses["r1"])) as etcd:
                versions = {"etcd": etcd.version(_SECONDS)}
            external_members: dict[str, Member] = dict(members)
            yield Deployment(
                {CLIENT: client}, ExternalNetwork(members, addresses), versions, external_members
            )


def remove_leftovers(run_id: str, note: dict[str, list[str]]) -> list[str]:
    """Delete the keys under the noted prefix, through whichever member answers."""
    for address in note["etcd"]:
        with (
            contextlib.suppress(NotAppliedError, NoAnswerError),
            closing(connection_to(address)) as etcd,
        ):
            count = etcd.delete_all(_SECONDS)
            return [f"{count} etcd keys under raftlab/{run_id}/"] if count else []
    raise RaftlabError(f"no etcd member would delete the keys under raftlab/{run_id}/.")


def _remove_keys_if_possible(addresses: list[str]) -> None:
    with contextlib.suppress(RaftlabError):  # tried again, and reported, at the end of the run
        remove_leftovers("", {"etcd": addresses})


@contextmanager
def _explained(endpoint: str) -> Iterator[None]:
    try:
        yield
    except (NotAppliedError, NoAnswerError) as error:
        hint = (
            " Check external.ca_file, cert_file and key_file."
            if endpoint.startswith("https")
            else ""
        )
        if "404" in str(error):
            hint = " With a configuration file, etcd 3.4 needs enable-grpc-gateway: true."
        raise RaftlabError(
            f"{endpoint} does not answer as etcd 3.4 or newer: {error}.{hint}"
        ) from error


def _settings(point: Point) -> ExternalSettings:
    if point.settings.external is None:
        raise InputError('external: backend = "external" needs this table, with endpoints.')
    return point.settings.external


def _path(point: Point, file: str) -> Path:
    return point.folder / Path(file).expanduser()


def _address(point: Point, endpoint: str, prefix: str) -> str:
    files = {key: getattr(_settings(point), key) for key in _TLS_FILES}
    paths = {key: str(_path(point, file)) for key, file in files.items() if file}
    return f"{endpoint}?{urlencode({'prefix': prefix, **paths})}"
