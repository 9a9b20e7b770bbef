"""A Docker container that holds the controller."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

import docker

from raftlab_watchdog.observation import CONTROLLER, Observation, ProbeError, Reach, Remedy, State
from raftlab_watchdog.settings import ContainerSettings

# A paused container is not gone: it is restarted once its console has been silent for too long.
_STATES = {"running": State.ACTIVE, "paused": State.UNKNOWN, "restarting": State.STARTING}


class ContainerProbe:
    def __init__(self, settings: ContainerSettings) -> None:
        self._settings = settings
        self._api: docker.APIClient | None = None

    def observe(self) -> Observation:
        with self._engine(self._settings.timeout) as api:
            container = api.inspect_container(self._settings.name)
            status, started = container["State"]["Status"], container["State"]["StartedAt"]
            return Observation(
                Reach.ANSWERED,
                {CONTROLLER: _STATES.get(status, State.UNINSTALLED)},
                f"container {self._settings.name} is {status}",
                identity=f"{container['Id']} {started}",
                age_ms=max(0.0, time.time() - datetime.fromisoformat(started).timestamp()) * 1000,
            )

    def repair(self, subject: str, remedy: Remedy) -> None:
        settings = self._settings
        with self._engine(settings.repair_timeout) as api:
            if remedy is Remedy.START:
                api.start(settings.name)
            else:  # the client adds the time to stop to its own timeout
                api.restart(settings.name, timeout=math.ceil(settings.stop_timeout / 1000))

    def close(self) -> None:
        if self._api:
            self._api.close()
            self._api = None

    @contextmanager
    def _engine(self, limit_ms: float) -> Iterator[docker.APIClient]:
        try:
            if self._api is None:
                tls = docker.utils.kwargs_from_env().get("tls", False)
                self._api = _Client(self._settings.engine, timeout=limit_ms / 1000, tls=tls)
            self._api.timeout = limit_ms / 1000
            yield self._api
        except docker.errors.APIError as error:
            raise ProbeError(Reach.REFUSED, f"Docker answers: {error.explanation}") from error
        except Exception as error:  # the client lets through what requests and paramiko raise
            self.close()
            failure = ProbeError.unreachable(error)
            raise ProbeError(failure.reach, f"{self._settings.engine}: {failure}") from error


class _Client(docker.APIClient):  # type: ignore[misc]
    """A Docker client that ignores http_proxy, even for the request that its constructor sends."""

    trust_env = property(lambda self: False, lambda self, value: None)
