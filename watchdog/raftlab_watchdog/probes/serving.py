"""The URLs of [serving]: whether the controller does its job, and whether any of its peers does."""

import base64

from raftlab_watchdog.observation import Observation, ProbeError, Reach
from raftlab_watchdog.probes.http import HttpClient, bearer_header, status_reach
from raftlab_watchdog.settings import Folder, ServingSettings


class ServingCheck:
    """Used by one thread. It only observes: the other probes do the repairs."""

    def __init__(self, urls: list[str], settings: ServingSettings, folder: Folder) -> None:
        self._urls = urls
        self._timeout = settings.timeout
        headers = {"Accept": "*/*"} | _login_header(settings, folder)
        self._client = HttpClient("serving", urls, headers, settings.ca_file, folder)

    def observe(self) -> Observation:
        """ANSWERED as soon as one of the URLs gives 2xx; otherwise how the last one failed."""
        for url in self._urls:
            try:
                status = self._client.request("GET", url, self._timeout)
            except ProbeError as error:
                seen = Observation(error.reach, detail=f"{url}: {error}")
                continue
            if 200 <= status < 300:
                return Observation(Reach.ANSWERED)
            detail = f"{url} answers HTTP {status}"
            seen = Observation(status_reach(status), detail=detail, http_status=status)
        return seen

    def close(self) -> None:
        self._client.close()


def _login_header(settings: ServingSettings, folder: Folder) -> dict[str, str]:
    password = folder.secret("serving.password", settings.password_env, settings.password_file)
    bearer = bearer_header("serving", settings.token_env, settings.token_file, folder)
    if (settings.user is None) != (password is None):
        raise folder.mistake("serving", "give user with password_env or password_file.")
    if password is None:
        return bearer
    if bearer:
        raise folder.mistake("serving", "give a user or a token, not both.")
    login = f"{settings.user}:{password}".encode(errors="surrogateescape")
    return {"Authorization": f"Basic {base64.b64encode(login).decode()}"}
