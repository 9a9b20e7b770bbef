"""The code that a container or a remote host needs from this installation."""

import hashlib
import importlib.util
from importlib import metadata
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_records.files import deploy_folder

_PACKAGES = ("raftlab_records", "raftlab_watchdog", "raftlab_testbed")


def source_files(driver_reference: str) -> dict[str, Path]:
    """Our packages and the driver's, by their path under a folder on sys.path."""
    files = {}
    for package in {*_PACKAGES, driver_reference.partition(":")[0].partition(".")[0]}:
        spec = importlib.util.find_spec(package)
        if spec is None or spec.origin is None:
            raise RaftlabError(f"cannot find the source of {package}.")
        origin = Path(spec.origin)
        if not spec.submodule_search_locations:
            files[origin.name] = origin
            continue
        for path in origin.parent.rglob("*"):
            if path.is_file() and not {"__pycache__", "_deploy"} & set(path.parts):
                files[path.relative_to(origin.parents[1]).as_posix()] = path
    return files


def host_requirements() -> list[str]:
    """Libraries, at the versions that are installed here."""
    lines = (deploy_folder() / "host-requirements.txt").read_text().splitlines()
    return [f"{name}=={metadata.version(name)}" for name in lines if not name.startswith("#")]


def digest_of(files: dict[str, Path], settings: str = "") -> str:
    """A short name that changes with any file's name or content, and with `settings`."""
    digest = hashlib.sha256(settings.encode())
    for name, path in sorted(files.items()):
        digest.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]
