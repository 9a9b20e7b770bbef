"""The shipped unit with a real Karaf, in an emulated guest, installed as the manual says."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import Figure
from raftlab_testbed.karaf import artifacts
from raftlab_testbed.karaf.instance import Instance
from tests.guests import one_guest
from tests.support import ROOT, raftlab
from tests.watchdog.in_service import CHECKOUT, PACKAGES, STATE, Service, documented_steps

_BUNDLE = "test.idle"
_PASSWORD = "in-a-guest"
_OFFLINE = f"cd {CHECKOUT}; export PIP_NO_INDEX=1 PIP_FIND_LINKS=/root/wheels\n"
_INJECT = (
    "systemd-run --quiet --pipe --uid=karaf -p EnvironmentFile=/etc/raftlab-watchdog.env "
    "/opt/raftlab/bin/python -c "
    f"\"import raftlab_watchdog; raftlab_watchdog.inject('{STATE}/watchdog.toml', processes=1)\""
)


def figures() -> Iterator[Figure]:
    """A step that goes wrong raises, with the guest's journal."""
    packages = [*PACKAGES, "default-jre-headless", "python3-venv"]
    with (
        tempfile.TemporaryDirectory() as name,
        one_guest(folder := Path(name), packages=packages, memory_mb=1024, cores=2) as shell,
    ):
        shell("tar -xC /; useradd --system karaf; chown -R karaf /opt/karaf", _files(folder))
        install = documented_steps()[0]
        shell(_OFFLINE + install)
        service = Service(shell, _example("karaf.toml"), "karaf.main.Main")
        known_hosts = (folder / "karaf" / "known_hosts").read_text()
        service.install(f"KARAF_PASSWORD={_PASSWORD}\n", known_hosts)
        yield _held("Installed as the manual says, ready, and `--check` passes")
        yield _timed("A killed Karaf is started", service.kill_controller())
        service.replace_watchdog("systemctl restart raftlab-watchdog")
        yield _held("A restart of the watchdog leaves Karaf running")
        upgrade = "\n".join(install.splitlines()[1:3])
        service.replace_watchdog(f"{_OFFLINE}{upgrade}\nsystemctl restart raftlab-watchdog")
        yield _held("An upgrade leaves Karaf running")
        service.replace_watchdog("kill -STOP $WATCHDOG")
        yield Figure("Restarts of a frozen watchdog", str(n := service.restarts()), "1", n == 1)
        service.reboot()
        yield _held("Both are back after a reboot")
        service.move_to_own_unit(_example("systemd.toml"))
        yield _timed("In its own unit, a killed Karaf is started", service.kill_controller())
        yield _timed("In its own unit, a frozen Karaf is restarted", service.hang_controller())
        own = service.runs_in_own_unit()
        yield Figure("It then runs in that unit", "yes" if own else "no", "yes", own)
        shell(f"systemctl stop raftlab-watchdog; {_INJECT}")
        yield _held("`inject` kills it there, and sees it repaired")
        (folder / "trace.csv").write_text(shell(f"cat {STATE}/watchdog-trace.csv") + "\n")
        fitted = json.loads(raftlab("fit", folder / "trace.csv", "--json").stdout)
        count = fitted["kinds"]["process"]["n"]
        yield Figure("Repairs of the process in the fitted trace", str(count), "4", count == 4)


def _held(what: str) -> Figure:
    return Figure(what, "yes")


def _timed(what: str, repaired: dict[str, str]) -> Figure:
    return Figure(what, f"in {float(repaired['elapsed_ms']) / 1000:.0f} s")


def _example(name: str) -> dict[str, Any]:
    settings = tomllib.loads((ROOT / "examples" / "watchdog" / name).read_text())
    settings["karaf"] |= {"bundles": [_BUNDLE], "peers": [], "timeout": "1min"}
    return settings


def _files(folder: Path) -> bytes:
    """A tar file with the checkout, the wheels that it needs, and a Karaf."""
    karaf = Instance(folder / "karaf", 8101, 8778, "KARAF_PASSWORD")
    karaf.lay_out([artifacts.bundle(_BUNDLE, {})])
    for file in (karaf.home / "etc" / f"{name}.properties" for name in ("users", "jolokia")):
        file.write_text(file.read_text().replace("${env:KARAF_PASSWORD}", _PASSWORD))
    wanted = ["-r", str(ROOT / "deploy" / "watchdog-requirements.txt"), "hatchling"]
    download = ["download", "--quiet", "--only-binary=:all:", "--python-version=3.11"]
    subprocess.run(
        [sys.executable, "-m", "pip", *download, "-d", folder / "wheels", *wanted], check=True
    )
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w", dereference=True) as archive:
        archive.add(karaf.home, "opt/karaf")
        archive.add(folder / "wheels", "root/wheels")
        for name in subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines():
            archive.add(ROOT / name, f"{CHECKOUT}/{name}")
    return packed.getvalue()
