"""python -m raftlab_testbed.agent MODULE:COMPONENT SITE_FILE PORT_NAME [--exit-with-stdin]"""

import json
import os
import pkgutil
import sys
import threading
from pathlib import Path

from raftlab_testbed.agent.server import Agent
from raftlab_testbed.drivers.base import Site, token


def _exit_with_stdin() -> None:
    while os.read(0, 4096):
        pass
    os._exit(0)


def main(component: str, site_file: str, port: str, *flags: str) -> None:
    if "--exit-with-stdin" in flags:
        threading.Thread(target=_exit_with_stdin, daemon=True).start()
    site = Site.from_json(json.loads(Path(site_file).read_text()))
    start = pkgutil.resolve_name(component)
    Agent((site.bind, site.ports[port]), token(), lambda: start(site)).serve_forever(3600)


if __name__ == "__main__":
    main(*sys.argv[1:])
