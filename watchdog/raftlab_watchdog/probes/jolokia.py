"""Karaf's bundle MBean, through Jolokia."""

import json
from collections.abc import Sequence
from typing import Any

from raftlab_watchdog.observation import ProbeError, Reach
from raftlab_watchdog.probes.bundles import Bundle, Verb, state_named
from raftlab_watchdog.probes.http import HttpClient, basic_header, status_reach
from raftlab_watchdog.settings import Folder, JolokiaSettings


class JolokiaConsole:
    def __init__(self, settings: JolokiaSettings, folder: Folder) -> None:
        self._settings = settings
        self._mbean = f"org.apache.karaf:type=bundle,name={settings.instance}"
        # Jolokia's strict origin check wants an Origin, in the scheme of the request.
        origin = "/".join(settings.url.split("/")[:3])
        headers = {"Content-Type": "application/json", "Origin": origin}
        headers |= basic_header("jolokia", settings, folder)
        self._client = HttpClient("jolokia", [settings.url], headers, settings.ca_file, folder)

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
        self._client.close()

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
        status, body = self._client.exchange(
            "POST",
            self._settings.url,
            limit_ms or self._settings.timeout,
            json.dumps(request).encode(),
            resend=request.get("operation") != "restart",  # all else does no harm if done twice
        )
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


def _reach(status: object) -> Reach:
    """Of an answer that is of no use. Nonsense under the status 200 is the server's own failure."""
    return status_reach(status) if isinstance(status, int) and status != 200 else Reach.FAILING
