"""Servers that tests run through system files."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import tomllib

import pytest
import tomli_w

from raftlab_records.files import cache_folder
from tests.support import ROOT, require

HASHICORP = ROOT / "examples" / "hashicorp-raft"


def hashicorp_server():
    """The example on hashicorp/raft, built once for each version of its source."""
    require(shutil.which("go"), "apt install golang-go")
    sources = b"".join((HASHICORP / name).read_bytes() for name in ("main.go", "go.mod"))
    built = cache_folder() / "tests" / f"kv-{hashlib.sha256(sources).hexdigest()[:12]}"
    built.parent.mkdir(parents=True, exist_ok=True)
    with built.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not built.exists():
            command = ["go", "build", "-buildvcs=false", "-o", built, "."]
            subprocess.run(
                command, cwd=HASHICORP, env=os.environ | {"CGO_ENABLED": "0"}, check=True
            )
    return built


def kv_description():
    return tomllib.loads((HASHICORP / "kv.toml").read_text())


def kv_file(folder, **changes):
    """The example's system file, with its server beside it. Tables are changed key by key."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(hashicorp_server(), folder / "server")
    return write_description(folder, **changes)


def write_description(folder, **changes):
    table = kv_description()
    for key, value in changes.items():
        if isinstance(value, dict):
            value = {k: v for k, v in (table.get(key, {}) | value).items() if v is not None}
        table[key] = value
    (folder / "kv.toml").write_text(tomli_w.dumps(table))
    return folder / "kv.toml"


def jars_of(name):
    """No registry that CI reaches has these libraries, so their tests skip even there."""
    variable = f"RAFTLAB_{name.upper()}_JARS"
    if not (folder := os.environ.get(variable)):
        pytest.skip(f"set {variable} to a folder with the jars of {name}")
    return folder
