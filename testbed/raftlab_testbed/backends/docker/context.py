"""The engine that the docker command would use.

The SDK's own reader of contexts answers most mistakes with the default engine, so it is not used.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from raftlab_records.errors import RaftlabError

DEFAULT_ADDRESS = "unix:///var/run/docker.sock"
SCHEMES = ("unix://", "tcp://", "ssh://")

_REMEDY = "Choose another with DOCKER_CONTEXT (`docker context ls` lists them), or set DOCKER_HOST."


def engine_address() -> str:
    if address := os.environ.get("DOCKER_HOST"):
        return address
    folder = Path(os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker"))
    name, source = os.environ.get("DOCKER_CONTEXT"), "DOCKER_CONTEXT"
    if not name:
        name, source = _current_context(folder / "config.json"), str(folder / "config.json")
    if name == "default":
        return DEFAULT_ADDRESS
    context = f"the Docker context {name!r}, named in {source},"
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()
    file = folder / "contexts" / "meta" / digest / "meta.json"
    try:
        address = json.loads(file.read_bytes())["Endpoints"]["docker"]["Host"]
    except FileNotFoundError:
        raise RaftlabError(f"{context} does not exist. {_REMEDY}") from None
    except (OSError, ValueError) as error:
        raise RaftlabError(f"{context} is broken: {file}: {error}. {_REMEDY}") from error
    except (KeyError, TypeError):
        address = None
    if not isinstance(address, str) or not address.startswith(SCHEMES):
        raise RaftlabError(f"{context} has no address like {DEFAULT_ADDRESS} in {file}. {_REMEDY}")
    return address


def _current_context(config: Path) -> str:
    try:
        settings: Any = json.loads(config.read_bytes().strip() or "{}")
        return str(settings.get("currentContext") or "default")
    except (FileNotFoundError, NotADirectoryError):
        return "default"
    except (OSError, ValueError, AttributeError) as error:
        raise RaftlabError(
            f"cannot read the current Docker context from {config}: {error}. {_REMEDY}"
        ) from error
