"""Requests to Jolokia, the HTTP bridge to a JVM's MBeans."""

import base64
from contextlib import closing
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_testbed.drivers.base import NoAnswerError, RequestError, token
from raftlab_testbed.drivers.json_http import JsonHttp
from raftlab_testbed.karaf.instance import USER

COMMAND_LIMIT_S = 60


def karaf_http(address: str, not_applied: tuple[int, ...] = ()) -> JsonHttp:
    """A connection that logs in to a Karaf of ours with the run's token."""
    login = base64.b64encode(f"{USER}:{token()}".encode()).decode()
    headers = {"Authorization": f"Basic {login}", "Content-Type": "application/json"}
    return JsonHttp(address, headers, not_applied=not_applied)


def ask_jolokia(http: JsonHttp, seconds: float, **request: object) -> Any:
    """The value of one request. Raises RequestError if there is none."""
    reply = http.ask("/jolokia/", request, seconds)
    if not isinstance(reply, dict) or reply.get("status") != 200:
        raise NoAnswerError(reply.get("error") if isinstance(reply, dict) else "HTTP 200")
    return reply["value"]


def execute(
    address: str, what: str, seconds: float, mbean: str, operation: str, argument: object
) -> Any:
    """Run an MBean's operation on a new connection. An error says that Karaf did not do `what`."""
    request = {"type": "exec", "mbean": mbean, "operation": operation, "arguments": [argument]}
    with closing(karaf_http(address)) as http:
        try:
            return ask_jolokia(http, seconds, **request)
        except RequestError as error:
            raise RaftlabError(f"Karaf did not {what}: {error}.") from error


def operate_bundle(address: str, operation: str, bundle: str) -> None:
    """Stop or start a bundle, and wait until Karaf has done so."""
    mbean = "org.apache.karaf:type=bundle,name=root"
    execute(address, f"{operation} the bundle", COMMAND_LIMIT_S, mbean, operation, bundle)
