"""Tools that only a benchmark needs. They go into raftlab's cache, not into the virtualenv."""

import subprocess
import sys
import tempfile
from pathlib import Path

from raftlab_records.files import cache_folder


def installed(package: str, version: str) -> Path:
    """The folder from which to import it."""
    folder = cache_folder() / f"{package}-{version}-{sys.implementation.cache_tag}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            staged = Path(scratch) / "packages"
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--target", str(staged)]
            subprocess.run([*pip, f"{package}=={version}"], check=True, timeout=900)
            if not folder.exists():  # another run may have been quicker
                staged.rename(folder)
    return folder
