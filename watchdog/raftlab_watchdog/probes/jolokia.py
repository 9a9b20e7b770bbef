"""Karaf's bundle MBean, through Jolokia."""

import json
import ssl
from collections.abc import Sequence
from typing import Any

import requests
import urllib3
from requests.adapters import HTTPAdapter

from raftlab_watchdog.observation import ProbeError, Reach
from raftlab_watchdog.probes.acknowledgements import acknowledge_at_once
from raftlab_watchdog.probes.bundles import Bundle, Verb, state_named
from raftlab_watchdog.probes.deadline import SocketDeadline
from raftlab_watchdog.probes.http import network_failure, status_reach, tls_context
from raftlab_watchdog.settings import Folder, JolokiaSettings

_MAX_ANSWER_BYTES = 2**24


class JolokiaConsole:
    def __init__(self, settings: JolokiaSettings, folder: Folder) -> None:
        self._settings = settings
        self._mbean = f"org.apache.karaf:type=bundle,name={settings.instance}"
        password = folder.secret("jolokia.password", settings.password_env, settings.password_file)
        if (settings.user is None) != (password is None):
            raise folder.mistake("jolokia", "give user with password_env or password_file.")
        verify = str(folder.path(settings.ca_file)) if settings.ca_file else True
        secure = settings.ca_file or settings.url.lower().startswith("https:")
        # Our own context, since urllib3's is as strict as Python 3.13's.
        tls = tls_context(folder, "jolokia.ca_file", settings.ca_file) if secure else None
        # Jolokia's strict origin check wants an Origin, in the scheme of the request.
        origin = "/".join(settings.url.split("/")[:3])
        self._request = requests.Request(
            "POST",
            settings.url,
            headers={"Content-Type": "application/json", "Origin": origin},
            auth=(settings.user.encode(), password.encode())
            if settings.user and password
            else None,
        ).prepare()
        self._deadline = SocketDeadline()
        # With no Session there are no proxies, no .netrc and no redirects.
        self._adapter = _guarded_adapter(self._deadline, tls)
        self._pool: Any = self._adapter.get_connection_with_tls_context(self._request, verify)
        self._adapter.cert_verify(self._pool, settings.url, verify, None)  # type: ignore[no-untyped-call,unused-ignore]
        self._headers = dict(self._request.headers)
        del self._headers["Content-Length"]

    def bundles(self, ids: Sequence[int]) -> list[Bundle]:
        request = {"type": "read", "mbean": self._mbean, "attribute": "Bundles"}
        if len(ids) == 1:
            row = self._ask(request | {"path": f"{ids[0]:d}"}, absent_is_none=True)
            table = {} if row is None else {ids[0]: row}
        else:
            table = self._ask(request)
        try:
            return [
                Bundle(
                    int(r["ID"]), r["Symbolic Name"] or "", r["Version"], state_named(r["State"])
                )
                for r in table.values()
            ]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            raise ProbeError(Reach.FAILING, "Jolokia's answer is not a table of bundles") from None

    def is_fragment(self, bundle_id: int) -> bool:
        # Only OSGi's MBean reports fragments, and its name changes at every boot.
        names = self._ask({"type": "search", "mbean": "osgi.core:type=bundleState,*"})
        if not (names and isinstance(names, list)):
            raise ProbeError(Reach.REFUSED, "there is no MBean osgi.core:type=bundleState")
        return self._call(names[0], "isFragment", bundle_id, self._settings.timeout) is True

    def run(self, verb: Verb, bundle_id: int) -> None:
        # Without permission for the bundle, start silently does nothing, but getStatus fails.
        try:
            self._call(self._mbean, "getStatus", f"{bundle_id:d}", self._settings.timeout)
        except ProbeError as error:
            if "does not match any bundle" not in str(error):
                raise
            hint = "below start level 50, it needs the role systembundles: use [karaf]"
            raise ProbeError(Reach.REFUSED, f"{error}; {hint}") from error
        self._call(self._mbean, verb, f"{bundle_id:d}", self._settings.repair_timeout)

    def close(self) -> None:
        self._pool.close()
        self._deadline.close()

    def _call(self, mbean: str, operation: str, argument: int | str, limit_ms: float) -> Any:
        request = {"type": "exec", "mbean": mbean, "operation": operation, "arguments": [argument]}
        return self._ask(request, limit_ms)

    def _ask(
        self,
        request: dict[str, Any],
        limit_ms: float | None = None,
        *,
        absent_is_none: bool = False,
    ) -> Any:
        status, body = self._post(json.dumps(request).encode(), limit_ms or self._settings.timeout)
        try:
            answer = json.loads(body)
            status = answer["status"]  # most errors come as HTTP 200
        except (ValueError, KeyError, TypeError, RecursionError):
            problem = f"HTTP {status}" if status != 200 else "something that is not Jolokia's JSON"
            raise ProbeError(_reach(status), f"{self._settings.url} answers {problem}") from None
        if status == 200:
            return answer.get("value")
        # Jolokia 1's answer for an unknown path
        if status == 404 and absent_is_none:
            return None
        problem = f"{answer.get('error_type', status)}: {answer.get('error')}"
        raise ProbeError(_reach(status), f"Jolokia answers {problem}"[:300])

    def _post(self, body: bytes, limit_ms: float) -> tuple[int, bytes]:
        with self._deadline.within(limit_ms):
            try:
                # Straight to the adapter's pool: send() would look it up anew for every poll.
                response = self._pool.urlopen(
                    "POST",
                    self._request.path_url,
                    body=body,
                    headers=self._headers,
                    retries=False,
                    redirect=False,
                    assert_same_host=False,
                    timeout=limit_ms / 1000,
                    preload_content=False,
                )
                with response:
                    return response.status, response.read(_MAX_ANSWER_BYTES)
            except (OSError, urllib3.exceptions.HTTPError) as error:
                raise network_failure(error) from error


def _reach(status: object) -> Reach:
    """Of an answer that is of no use. Nonsense under the status 200 is the server's own failure."""
    return status_reach(status) if isinstance(status, int) and status != 200 else Reach.FAILING


def _guarded_adapter(deadline: SocketDeadline, tls: ssl.SSLContext | None) -> HTTPAdapter:
    """An adapter with a single connection, which `deadline` can shut down."""

    def guarded(pool: Any) -> type:
        class Connection(pool.ConnectionCls):  # type: ignore[misc]
            def connect(self) -> None:
                self.ssl_context = tls
                super().connect()
                deadline.guard(self.sock)

            def getresponse(self) -> Any:
                acknowledge_at_once(self.sock)
                return super().getresponse()

        return type(pool.__name__, (pool,), {"ConnectionCls": Connection})

    adapter = HTTPAdapter(pool_connections=1, pool_maxsize=1)
    pools = adapter.poolmanager.pool_classes_by_scheme
    adapter.poolmanager.pool_classes_by_scheme = {name: guarded(pools[name]) for name in pools}
    return adapter
