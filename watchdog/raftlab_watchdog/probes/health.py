"""A health URL as one bundle: 2xx is up, 5xx is down, and a POST starts it."""

from raftlab_watchdog.observation import Observation, ProbeError, Reach, Remedy, State
from raftlab_watchdog.probes.http import HttpClient, bearer_header, status_reach
from raftlab_watchdog.settings import Folder, HttpSettings

SUBJECT = "health"


class HttpProbe:
    def __init__(self, settings: HttpSettings, folder: Folder) -> None:
        self._settings = settings
        headers = bearer_header("http", settings.token_env, settings.token_file, folder)
        urls = [url for url in (settings.url, settings.start_url) if url]
        self._client = HttpClient("http", urls, headers, settings.ca_file, folder)

    def observe(self) -> Observation:
        status = self._client.request("GET", self._settings.url, self._settings.timeout)
        if 300 <= status < 500:
            raise ProbeError(status_reach(status), f"{self._settings.url} answers HTTP {status}")
        state = State.ACTIVE if status < 300 else State.RESOLVED
        return Observation(Reach.ANSWERED, {SUBJECT: state})

    def repair(self, subject: str, remedy: Remedy) -> None:
        url = self._settings.start_url
        if url is None:
            raise ProbeError(Reach.REFUSED, "there is no http.start_url")
        status = self._client.request("POST", url, self._settings.repair_timeout)
        if status >= 300:
            raise ProbeError(Reach.REFUSED, f"{url} answers HTTP {status}")

    def close(self) -> None:
        self._client.close()
