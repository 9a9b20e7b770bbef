"""An unpacked OpenDaylight: which release it is, and what it needs. Nothing ever writes to it."""

import hashlib
import shutil
import tarfile
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.files import cache_folder
from raftlab_testbed.drivers.opendaylight.build import FEATURES

_CONTROLLER = "system/org/opendaylight/controller"
_CLASS_FILE_OFFSET = 44  # a class file's major version, less the Java version
_OLDEST_CONTROLLER = 9


@dataclass(frozen=True)
class Distribution:
    home: Path
    version: str  # of the controller project
    toolkit: str  # akka or pekko
    java: int  # that it was compiled for
    repositories: list[str]  # of the features that raftlab needs

    @classmethod
    def at(cls, home: Path) -> "Distribution":
        """Raises InputError, naming what is missing, if raftlab cannot run it."""
        jars = sorted(home.glob(f"{_CONTROLLER}/sal-distributed-datastore/*/*.jar"))
        if not jars or not (home / "bin" / "karaf").is_file():
            raise InputError(
                f"driver.distribution: {home} is not an OpenDaylight distribution: it needs "
                f"bin/karaf and {_CONTROLLER}/sal-distributed-datastore."
            )
        version = jars[-1].parent.name
        if (major := version.partition(".")[0]).isdecimal() and int(major) < _OLDEST_CONTROLLER:
            raise InputError(
                f"driver.distribution: {home} has controller {version}. raftlab needs Calcium "
                f"(controller {_OLDEST_CONTROLLER}) or later."
            )
        toolkit = "pekko" if (home / _CONTROLLER / "repackaged-pekko").is_dir() else "akka"
        repositories = [_repository(home, *entry) for entry in FEATURES.items()]
        return cls(home, version, toolkit, _java_of(jars[-1]), repositories)


def home_of(given: Path) -> Path:
    """A folder as it is. An archive is unpacked into the cache, once for each content."""
    if given.is_dir():
        return given
    if not given.is_file():
        raise InputError(f"driver.distribution: there is no file or folder {given}.")
    with given.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    home = cache_folder() / "opendaylight" / f"unpacked-{digest}"
    if not home.is_dir():
        home.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="draft-", dir=home.parent) as draft:
            content = Path(draft, "content")
            _unpack(given, content)
            top = next(content.glob("*/bin/karaf"), content / "bin" / "karaf").parents[1]
            try:
                Distribution.at(top)
            except InputError as error:
                raise InputError(str(error).replace(str(top), str(given))) from error
            try:
                top.rename(home)
            except OSError:
                if not home.is_dir():  # otherwise another run was quicker
                    raise
    return home


def _unpack(archive: Path, folder: Path) -> None:
    try:
        if tarfile.is_tarfile(archive):
            if not hasattr(tarfile, "data_filter"):
                raise RaftlabError(
                    f"Python before 3.11.4 cannot unpack {archive} safely. Unpack it."
                )
            shutil.unpack_archive(archive, folder, "tar", filter="data")
        else:
            shutil.unpack_archive(archive, folder, "zip")
    except (shutil.ReadError, tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
        raise InputError(
            f"driver.distribution: {archive} is not a whole .tar.gz or .zip archive: {error}."
        ) from error


def _repository(home: Path, feature: str, project: str) -> str:
    found = sorted(home.glob(f"system/org/opendaylight/{project}/{feature}/*/*-features.xml"))
    if not found:
        raise InputError(f"driver.distribution: {home} lacks the feature {feature}.")
    return f"mvn:org.opendaylight.{project}/{feature}/{found[-1].parent.name}/xml/features"


def _java_of(jar: Path) -> int:
    try:
        with zipfile.ZipFile(jar) as archive:
            header = archive.read("org/opendaylight/controller/cluster/datastore/Shard.class")[:8]
    except (zipfile.BadZipFile, KeyError) as error:
        raise InputError(f"driver.distribution: {jar} is damaged: {error}.") from error
    return int.from_bytes(header[6:]) - _CLASS_FILE_OFFSET
