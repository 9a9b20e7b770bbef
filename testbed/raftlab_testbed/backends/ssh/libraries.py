"""The zip file that a host installs: our code and its libraries, built for that host's Python.

A library is copied from this installation if its wheel suits the host. Otherwise pip fetches the
same version for the host's platform, here: the host itself needs no network.
"""

import functools
import io
import sys
import zipfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from packaging import tags
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from raftlab_records.errors import RaftlabError
from raftlab_testbed.backends.leftovers import scratch_folder
from raftlab_testbed.backends.payload import digest_of, host_requirements, source_files
from raftlab_testbed.common.tools import run_tool

_OLD_NAMES = {17: "manylinux2014", 12: "manylinux2010", 5: "manylinux1"}


@dataclass(frozen=True)
class Platform:
    python: tuple[int, int]
    machine: str
    glibc_minor: int

    def names(self) -> list[str]:
        minors = range(self.glibc_minor, 4, -1)
        kinds = [f"manylinux_2_{minor}" for minor in minors]
        kinds += [name for minor, name in _OLD_NAMES.items() if minor in minors]
        return [f"{kind}_{self.machine}" for kind in kinds]

    def takes(self, distribution: metadata.Distribution) -> bool:
        abi = "cp{}{}".format(*self.python)
        taken = {
            *tags.cpython_tags(self.python, [abi], self.names()),
            *tags.compatible_tags(self.python, abi, self.names()),
        }
        lines = (distribution.read_text("WHEEL") or "").splitlines()
        built = (line.removeprefix("Tag:").strip() for line in lines if line.startswith("Tag:"))
        if not lines:  # installed without a wheel
            return not any(file.suffix == ".so" for file in distribution.files or ())
        return any(tags.parse_tag(tag) & taken for tag in built)


def fingerprint(platform: Platform, driver: str) -> str:
    versions = [(library.name, library.version) for library in _needed()]
    return digest_of(source_files(driver), repr((platform, versions)))


@functools.cache
def archive(platform: Platform, driver: str) -> bytes:
    files = source_files(driver)
    foreign = []
    for distribution in _needed():
        if not platform.takes(distribution):
            foreign.append(f"{distribution.name}=={distribution.version}")
            continue
        for file in distribution.files or ():
            if file.suffix != ".pyc" and ".." not in file.parts:
                files[file.as_posix()] = Path(str(file.locate()))
    content = io.BytesIO()
    with scratch_folder() as folder:
        if foreign:
            files |= _fetch(foreign, platform, folder)
        with zipfile.ZipFile(
            content, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as packed:
            for name, path in files.items():
                packed.write(path, name)
    return content.getvalue()


@functools.cache
def _needed() -> list[metadata.Distribution]:
    found: dict[str, metadata.Distribution] = {}
    wanted = list(map(Requirement, host_requirements()))
    while wanted:
        requirement = wanted.pop()
        name = canonicalize_name(requirement.name)
        if name not in found and (
            not requirement.marker or requirement.marker.evaluate({"extra": ""})
        ):
            found[name] = metadata.distribution(name)
            wanted += map(Requirement, found[name].requires or ())
    return [found[name] for name in sorted(found)]


def _fetch(requirements: list[str], platform: Platform, folder: Path) -> dict[str, Path]:
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    command += ["--only-binary=:all:", "--python-version={}.{}".format(*platform.python)]
    command += [f"--platform={name}" for name in platform.names()]
    done = run_tool([*command, f"--target={folder}", *requirements], 900)
    if done.returncode:
        raise RaftlabError(
            f"pip could not fetch {', '.join(requirements)} for {platform}: "
            f"{done.stderr.strip()[-300:]}\nOffline, point PIP_FIND_LINKS at such wheels."
        )
    return {
        path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()
    }
