"""The Compose project of one point: for the runner, or to be brought up by hand."""

import json
from dataclasses import asdict
from pathlib import Path

import jinja2

from raftlab_records.errors import InputError
from raftlab_records.files import deploy_folder
from raftlab_records.result_folder import replacing
from raftlab_testbed.backends.docker.engine import RUN_LABEL
from raftlab_testbed.backends.docker.image import Recipe
from raftlab_testbed.backends.switched import Addressing
from raftlab_testbed.drivers.base import PASSWORD_VARIABLE, TOKEN_VARIABLE
from raftlab_testbed.experiment.configuration import (
    client_configuration,
    replica_configuration,
    shape_of,
)
from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.network.addresses import ip_of

COMPOSE_FILE = "docker-compose.yaml"


def run_definition(point: Point, image: str, run_id: str) -> str:
    """Containers that plug themselves in, and then wait for the runner."""
    return _render(point, {}, image=image, labels={RUN_LABEL: run_id}, build_arguments=None)


def write_project(point: Point, folder: Path) -> None:
    """A project that builds its image and runs its replicas with no runner."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: already exists and is not empty. Choose another --out.")
    addressing = Addressing(point)
    configurations = {
        name: replica_configuration(point, name, ip_of(name), addressing.ports, addressing.route)
        for name in point.replicas
    }
    configurations[CLIENT] = client_configuration(point, addressing.route)
    configurations["switch"] = asdict(shape_of(point))
    recipe = Recipe.of(point)
    definition = _render(
        point,
        {name: [json.dumps(configuration)] for name, configuration in configurations.items()},
        image=recipe.tag(),
        labels={},
        build_arguments=recipe.arguments,
    )
    with replacing(folder) as draft:
        recipe.write_context(draft)
        (draft / COMPOSE_FILE).write_text(definition)


def _render(point: Point, arguments: dict[str, list[str]], **values: object) -> str:
    hosts = [*point.replicas, CLIENT]
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True)
    environment.filters["quoted"] = lambda value: json.dumps(value).replace("$", "$$")
    template = environment.from_string((deploy_folder() / "compose.yaml.j2").read_text())

    def command(module: str, first: str, service: str) -> list[str]:
        return ["python", "-m", f"raftlab_testbed.{module}", first, *arguments.get(service, [])]

    return template.render(
        switch=command("network.switch", ",".join(hosts), "switch"),
        hosts={name: command("host.container", name, name) for name in hosts},
        secrets=(TOKEN_VARIABLE, PASSWORD_VARIABLE),
        **values,
    )
