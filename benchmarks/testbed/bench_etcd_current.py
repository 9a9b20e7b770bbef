"""The conformance suite on a current etcd, which is built from its Go module and cached."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from benchmarks import Figure
from raftlab_records.files import cache_folder
from tests.support import ROOT

MODULE, VERSION = "go.etcd.io/etcd/server/v3", "3.7.4"
_MAIN = f"""package main

import (
	"os"

	"{MODULE}/etcdmain"
)

func main() {{ etcdmain.Main(os.Args) }}
"""
_SUITES = {
    "conformance suite (local, docker, ssh)": ["tests/testbed/test_conformance.py", "-k", "etcd"],
    "tests of the external backend": ["tests/testbed/backends", "-k", "test_external"],
}


def current_etcd() -> Path:
    binary = cache_folder() / f"etcd-{VERSION}" / "etcd"
    if not binary.exists():
        binary.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=binary.parent) as folder:
            Path(folder, "main.go").write_text(_MAIN)
            # Static, so that it also runs in a container and on other hosts.
            environment = os.environ | {"CGO_ENABLED": "0"}
            for step in ("mod init etcd", f"get {MODULE}@v{VERSION}", "build -mod=mod -o etcd ."):
                subprocess.run(["go", *step.split()], cwd=folder, env=environment, check=True)
            Path(folder, "etcd").rename(binary)
    return binary


def _passed(selection: list[str], binary: Path) -> tuple[int, int, set[str]]:
    """How many tests passed, of how many, and the versions of etcd that their runs recorded."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # the SSH hosts' users must reach their homes in it
        results = Path(folder, "results.xml")
        outputs = [f"--junitxml={results}", f"--basetemp={folder}/tests"]
        subprocess.run(
            [sys.executable, "-m", "pytest", "-q", *selection, *outputs],
            cwd=ROOT,
            env=os.environ | {"RAFTLAB_TEST_ETCD": str(binary)},
            stdout=sys.stderr,
        )
        tests = list(ElementTree.parse(results).iter("testcase"))
        manifests = "".join(path.read_text() for path in Path(folder).glob("tests/*/run/*.json"))
    outcomes = {"failure", "error", "skipped"}
    passed = sum(not outcomes & {child.tag for child in test} for test in tests)
    return passed, len(tests), set(re.findall(r'"etcd": "([\d.]+)"', manifests))


def figures() -> Iterator[Figure]:
    if shutil.which("go") is None:
        yield Figure(f"etcd {VERSION}", "not built: install Go 1.26 or newer", "built", False)
        return
    binary = current_etcd()
    for name, selection in _SUITES.items():
        passed, count, versions = _passed(selection, binary)
        yield Figure(
            f"etcd {VERSION}: {name}",
            f"{passed} of {count} pass, on {', '.join(sorted(versions)) or 'no etcd'}",
            "all",
            passed == count > 0 and versions == {VERSION},
        )
