"""Requests to Jolokia, the HTTP bridge to a JVM's MBeans."""

import base64
from contextlib import closing
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_testbed.drivers.base import NoAnswerError, NotAppliedError, token
from raftlab_testbed.drivers.json_http import JsonHttp
from raftlab_testbed.karaf.instance import USER

COMMAND_LIMIT_S = 60


def karaf_http(address: str) -> JsonHttp:
    """A connection that logs in to a Karaf of ours with the run's token."""
    login = base64.b64encode(f"{USER}:{token()}".encode()).decode()
    headers = {"Authorization": f"Basic {login}", "Content-Type": "application/json"}
    return JsonHttp(address, headers)


def ask_jolokia(http: JsonHttp, seconds: float, **request: object) -> Any:
    """The value of one request. Raises NoAnswerError or NotAppliedError if there is none."""
    code, reply = http.request("/jolokia/", request, seconds)
    if not isinstance(reply, dict) or reply.get("status") != 200:
        raise NoAnswerError(reply.get("error") if isinstance(reply, dict) else f"HTTP {code}")
    return reply["value"]


def operate_bundle(address: str, operation: str, bundle: str) -> None:
    """Stop or start a bundle, and wait until Karaf has done so."""
    mbean = "org.apache.karaf:type=bundle,name=root"
    request = {"type": "exec", "mbean": mbean, "operation": operation, "arguments": [bundle]}
    with closing(karaf_http(address)) as http:
        try:
            ask_jolokia(http, COMMAND_LIMIT_S, **request)
        except (NotAppliedError, NoAnswerError) as error:
            raise RaftlabError(f"Karaf did not {operation} the bundle: {error}.") from error
