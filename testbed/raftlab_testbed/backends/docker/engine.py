"""Finds the Docker engine and Compose, and removes what a run made there."""

import contextlib
import functools
import os
import shutil
from collections.abc import Iterator
from typing import Any

import docker
import paramiko
import requests

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.docker.context import DEFAULT_ADDRESS, SCHEMES
from raftlab_testbed.backends.docker.context import engine_address as engine_address
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.common.tools import run_tool

RUN_LABEL = "raftlab.run"

_MAX_SWEEPS = 20


def connect(address: str) -> Any:
    if not address.startswith(SCHEMES):
        raise RaftlabError(f"DOCKER_HOST is {address!r}; expected one like {DEFAULT_ADDRESS}.")
    environment = os.environ | {"DOCKER_HOST": address}
    try:
        client = docker.from_env(environment=environment, max_pool_size=64)
    except docker.errors.DockerException as error:
        if "Permission denied" in str(error):
            raise RaftlabError(
                f"no permission to use the Docker engine at {address}. Join the docker group "
                "(sudo usermod -aG docker $USER) and log in again."
            ) from error
        raise RaftlabError(
            f"no Docker engine answers at {address}. Start one (sudo systemctl start docker), "
            'set DOCKER_HOST, or use backend = "local".'
        ) from error
    except (OSError, ValueError, paramiko.SSHException) as error:  # ssh://, or a malformed address
        raise RaftlabError(f"cannot reach the Docker engine at {address}: {error}") from error
    if address.startswith("unix://"):
        # The SDK would keep a socket open for each URL, and so for each action on each container.
        client.api.headers["Connection"] = "close"
    return client


@contextlib.contextmanager
def explained(doing: str) -> Iterator[None]:
    """Turns the SDK's errors into ours."""
    try:
        yield
    except (docker.errors.DockerException, requests.RequestException) as error:
        cause = getattr(error, "explanation", None) or error
        raise RaftlabError(f"Docker could not {doing}: {cause}") from error


@functools.cache
def find_compose() -> tuple[tuple[str, ...], str]:
    """Its command and its version. v2 is preferred."""
    for command in (("docker", "compose"), ("docker-compose",)):
        if shutil.which(command[0]):
            done = run_tool([*command, "version", "--short"], 60)
            if done.returncode == 0:
                return command, done.stdout.strip()
    raise RaftlabError(
        "Docker Compose is not installed. Install docker-compose-plugin or docker-compose."
    )


def remove_leftovers(run_id: str, note: dict[str, str]) -> list[str]:
    with contextlib.closing(connect(note["docker"])) as client:
        return remove_labelled(client, run_id)


def remove_labelled(client: Any, run_id: str) -> list[str]:
    """Remove the containers and volumes of one run. It makes no Docker network."""
    only = {"label": f"{RUN_LABEL}={run_id}"}
    removed = set()

    def remove(container: dict[str, Any]) -> None:
        removed.add(f"container {(container['Names'] or [container['Id']])[0].lstrip('/')}")
        with contextlib.suppress(docker.errors.APIError):  # the next sweep shows whether it went
            if container["State"] == "paused":
                client.api.unpause(container["Id"])
            client.api.remove_container(container["Id"], force=True, v=True)

    with explained("remove the run's containers"):
        for _ in range(_MAX_SWEEPS):
            if not (containers := client.api.containers(all=True, filters=only)):
                break
            in_parallel(remove, containers, workers=8)
        else:
            raise RaftlabError(f"Docker did not remove the containers labelled {only['label']}.")
        for volume in client.volumes.list(filters=only):
            volume.remove(force=True)
            removed.add(f"volume {volume.name}")
    return sorted(removed)
