"""Brings a point's Compose project up, attaches to its containers, and removes it again."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_records.files import replace_file
from raftlab_records.progress import Progress
from raftlab_testbed.backends.base import Deployment
from raftlab_testbed.backends.docker import engine
from raftlab_testbed.backends.docker.container import Attachment, ContainerHost
from raftlab_testbed.backends.docker.image import ensure_image, wheels_of
from raftlab_testbed.backends.docker.project import COMPOSE_FILE, run_definition
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.switched import SwitchedNetwork
from raftlab_testbed.common.processes import RUN_MARK
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.experiment.point import CLIENT, Point

_UP_SECONDS = 280


class DockerBackend:
    def __init__(self) -> None:
        self._images: dict[tuple[object, ...], str] = {}

    def check(self, point: Point) -> None:
        wheels_of(point)

    def prepare(self, point: Point, progress: Progress) -> None:
        if self._image_key(point) not in self._images:
            with closing(engine.connect(engine.engine_address())) as client:
                engine.find_compose()
                self._images[self._image_key(point)] = ensure_image(client, point, progress)

    @contextmanager
    def deploy(self, point: Point, claim: Claim, logs: Path) -> Iterator[Deployment]:
        address, image = engine.engine_address(), self._images[self._image_key(point)]
        claim.note(docker=address)
        with ExitStack() as stack:
            client = stack.enter_context(closing(engine.connect(address)))
            stack.callback(engine.remove_labelled, client, claim.run_id)
            replace_file(logs / COMPOSE_FILE, run_definition(point, image, claim.run_id))
            _compose_up(logs / COMPOSE_FILE, address, claim.run_id)
            containers = _containers(client, claim.run_id)
            switch = Host("the switch", "", Attachment(containers["switch"]))
            stack.callback(switch.close)
            switch.measure_clock()
            network = SwitchedNetwork(point, switch)
            hosts: dict[str, Host] = {}
            for name in [*point.replicas, CLIENT]:
                hosts[name] = stack.enter_context(closing(ContainerHost(name, containers[name])))
                hosts[name].ports = network.ports
            with engine.explained("report its version"):
                versions = {"docker engine": client.version()["Version"], "image": image}
            if (given := point.settings.docker.image) and given != image:
                versions |= {"image": given, "image layer": image}
            versions |= {"compose": engine.find_compose()[1], "ovs": switch.call("version")}
            yield Deployment(hosts, network, versions)

    def _image_key(self, point: Point) -> tuple[object, ...]:
        settings = point.settings
        driver = point.reference, repr(point.options)
        return engine.engine_address(), driver, settings.docker, point.folder


def _compose_up(file: Path, address: str, run_id: str) -> None:
    # The user's own COMPOSE_* settings are for the user's own projects.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("COMPOSE_")}
    environment.pop("DOCKER_CONTEXT", None)
    environment |= {"DOCKER_HOST": address, RUN_MARK: run_id}
    command = [*engine.find_compose()[0], "-p", f"raftlab-{run_id}", "-f", file.name, "up", "-d"]
    done = run_tool(command, _UP_SECONDS, cwd=file.parent, env=environment)
    if done.returncode:
        ending = "\n".join(done.stderr.strip().splitlines()[-5:])
        raise RaftlabError(f"Compose could not bring the project up:\n{ending}")


def _containers(client: Any, run_id: str) -> dict[str, Any]:
    with engine.explained("list the containers"):
        found = client.containers.list(all=True, filters={"label": f"{engine.RUN_LABEL}={run_id}"})
    return {container.labels["com.docker.compose.service"]: container for container in found}
