"""What the drivers that run under our agent have in common."""

import sys
from contextlib import closing
from typing import Any

from raftlab_records.errors import RaftlabError
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.drivers.base import (
    TOKEN_VARIABLE,
    Launch,
    RequestError,
    Site,
    token,
)
from raftlab_testbed.drivers.described import DescribedDriver
from raftlab_testbed.drivers.json_http import JsonHttp

# pysyncobj has zlib allocate and free 256 KiB for each message. Left alone, glibc hands that back
# to the kernel every time, and the page faults show in the latency.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**23), "MALLOC_MMAP_THRESHOLD_": str(2**22)}
_REFUSALS = (400, 401, 404, 503)  # answered before anything reaches the log


def agent_http(address: str) -> JsonHttp:
    return JsonHttp(address, {"Authorization": f"Bearer {token()}"}, not_applied=_REFUSALS)


def agent_command(component: str, site: Site, port: str) -> list[str]:
    return [sys.executable, "-P", "-m", "raftlab_testbed.agent", component, str(site.save()), port]


class BundlelessAgentDriver(DescribedDriver):
    """For a system whose component fails only together with its process."""

    component: str  # 'module:Class' of what the agent holds
    agent_port: str

    def launch(self, site: Site) -> Launch:
        agent = f"http://{site.address(self.agent_port)}"
        probe = {
            "url": f"{agent}/health",
            "start_url": f"{agent}/bundle/start",
            "token_env": TOKEN_VARIABLE,
        }
        return Launch(
            agent_command(self.component, site, self.agent_port),
            {"http": probe},
            _KEEP_FREED_MEMORY,
        )


class AgentDriver(BundlelessAgentDriver):
    def stop_bundle(self, site: Site) -> Moment:
        return Moment(**self._command(site, "/bundle/stop"))

    def start_bundle(self, site: Site) -> None:
        self._command(site, "/bundle/start")

    def _command(self, site: Site, path: str) -> Any:
        with closing(agent_http(site.address(self.agent_port))) as agent:
            try:
                return agent.ask(path, {}, 20)
            except RequestError as error:
                raise RaftlabError(f"the agent did not carry out {path}: {error}.") from error
