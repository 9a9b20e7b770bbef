"""The URL of [serving]: whether a member does its job."""

from raftlab_watchdog.observation import Observation, ProbeError, Reach
from raftlab_watchdog.probes.http import HttpClient, basic_header, bearer_header, status_reach
from raftlab_watchdog.settings import Folder, ServingSettings


class ServingCheck:
    """Used by one thread. It only observes: the other probes do the repairs."""

    def __init__(self, settings: ServingSettings, folder: Folder) -> None:
        self._url, self._timeout = settings.url, settings.timeout
        basic = basic_header("serving", settings, folder)
        bearer = bearer_header("serving", settings.token_env, settings.token_file, folder)
        if basic and bearer:
            raise folder.mistake("serving", "give a user or a token, not both.")
        headers = {"Accept": "*/*"} | basic | bearer
        self._client = HttpClient("serving", [self._url], headers, settings.ca_file, folder)

    def observe(self) -> Observation:
        """ANSWERED if the URL gives 2xx; otherwise how it failed."""
        try:
            status = self._client.request("GET", self._url, self._timeout)
        except ProbeError as error:
            return Observation(error.reach, detail=f"{self._url}: {error}")
        if 200 <= status < 300:
            return Observation(Reach.ANSWERED)
        return Observation(status_reach(status), detail=f"{self._url} answers HTTP {status}")

    def close(self) -> None:
        self._client.close()
