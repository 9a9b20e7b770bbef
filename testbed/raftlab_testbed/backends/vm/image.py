"""The guests' kernel and disk: built once from Debian's packages, and kept in the cache."""

import os
import subprocess
from collections.abc import Iterable
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_records.files import cache_folder, deploy_folder, locked
from raftlab_records.progress import Progress
from raftlab_testbed.backends.leftovers import scratch_folder
from raftlab_testbed.backends.payload import digest_of
from raftlab_testbed.backends.vm.requirements import tools_path


def ensure_image(packages: Iterable[str], mirror: str | None, progress: Progress) -> Path:
    """A folder with `kernel`, `initrd` and `disk`. raftlab's own code is installed at each run."""
    recipe, wanted = deploy_folder() / "vm", ",".join(sorted(set(packages)))
    files = {name: recipe / name for name in ("build-image.sh", "raftlab-guest.service")}
    image = cache_folder() / "vm" / digest_of(files, wanted)
    with locked(image):
        if not image.exists():
            progress("building the guests' image", 0.0)
            with scratch_folder(image.parent) as folder:
                _build(["sh", str(files["build-image.sh"]), wanted, mirror or ""], folder)
                (folder / "image").rename(image)
    return image


def _build(command: list[str], folder: Path) -> None:
    # Not run_tool, which would kill mmdebstrap at Ctrl-C, before that has cleared up.
    with subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | {"PATH": tools_path()},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    ) as builder:
        log = builder.communicate()[0]
    if builder.returncode:
        ending = "\n".join(log.strip().splitlines()[-8:])
        raise RaftlabError(
            f"the guests' image did not build:\n{ending}\nIt needs Debian's archive, or vm.mirror, "
            "and without root also the package uidmap."
        )
