"""Karaf and Jolokia, fetched by Maven, and bundles built by javac. All are cached."""

import hashlib
import io
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_records.files import cache_folder, deploy_folder, replace_file
from raftlab_testbed.common.tools import run_tool

KARAF_VERSION = "4.4.10"
REPLICA_BUNDLE = "org.raftlab.replica"
SHIPPED_BUNDLE = f"karaf/{REPLICA_BUNDLE}.jar"
_TOOL_LIMIT_S = 600
_LIBRARIES = (
    "lib/boot/osgi.core-*.jar",
    "system/org/apache/karaf/bundle/**/*bundle.core*.jar",
    "system/org/ops4j/pax/logging/pax-logging-api/*/*.jar",
)


@dataclass(frozen=True)
class Artifact:
    coordinates: str  # group:artifact:version:packaging[:classifier]
    file_name: str
    sha256: str


KARAF = Artifact(
    f"org.apache.karaf:apache-karaf:{KARAF_VERSION}:tar.gz",
    f"apache-karaf-{KARAF_VERSION}.tar.gz",
    "095cf938909ac3715ffa87ea4042994e0b59e4c1eee768e771b5690afbaf8256",
)
JOLOKIA = Artifact(
    "org.jolokia:jolokia-agent-jvm:2.6.0:jar:javaagent",
    "jolokia-agent-jvm-2.6.0-javaagent.jar",
    "95c2c1230970ac0ad71b9cb556b8a55c4c6008e9ffd7745be7797f477120b6ae",
)


def require(tool: str, needed_by: str = "Karaf") -> None:
    if shutil.which(tool) is None:
        remedy = "On Debian: apt install default-jdk-headless maven"
        raise RaftlabError(f"{needed_by} needs {tool}. {remedy}")


def fetch(artifact: Artifact) -> Path:
    path = cache_folder() / "karaf" / artifact.file_name
    if path.is_file() and _sha256(path.read_bytes()) == artifact.sha256:
        return path
    with tempfile.TemporaryDirectory() as folder:
        options = [f"-Dartifact={artifact.coordinates}", f"-DoutputDirectory={folder}"]
        _run(["mvn", "--batch-mode", "--quiet", "dependency:copy", *options], folder)
        content = (Path(folder) / artifact.file_name).read_bytes()
    if _sha256(content) != artifact.sha256:
        raise RaftlabError(
            f"{artifact.coordinates}: Maven gave a file with SHA-256 {_sha256(content)}, "
            f"not {artifact.sha256}. Remove it from Maven's local repository and try again."
        )
    replace_file(path, content)
    return path


def distribution() -> Path:
    """Karaf, unpacked. Instances link to it and never write to it."""
    return unpacked(KARAF)


def unpacked(artifact: Artifact) -> Path:
    """A .tar.gz whose one folder is named after the artifact and its version."""
    home = cache_folder() / "karaf" / "-".join(artifact.coordinates.split(":")[1:3])
    if not home.is_dir():
        archive = fetch(artifact)
        with tempfile.TemporaryDirectory(dir=home.parent) as draft, tarfile.open(archive) as tar:
            tar.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
            tar.extractall(draft)
            try:
                (Path(draft) / home.name).rename(home)
            except OSError:
                if not home.is_dir():  # else another raftlab was quicker
                    raise
    return home


def bundle(
    name: str, headers: Mapping[str, str], source: Path | None = None, karaf: Path | None = None
) -> Path:
    """An OSGi bundle with this symbolic name, these headers, and the classes of one Java file.

    It is compiled against the libraries of the Karaf in the folder `karaf`, by default our own.
    """
    headers = {"Manifest-Version": "1.0", "Bundle-ManifestVersion": "2", **headers}
    headers |= {"Bundle-SymbolicName": name, "Bundle-Version": "1.0.0"}
    manifest = "".join(f"{key}: {value}\n" for key, value in headers.items())
    digest = _sha256(manifest.encode() + (source.read_bytes() if source else b""))
    path = cache_folder() / "karaf" / "bundles" / digest[:16] / f"{name}.jar"
    if not path.is_file():
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as jar:
            jar.writestr("META-INF/MANIFEST.MF", manifest)
            if source:
                _compile_into(jar, source, karaf or distribution())
        replace_file(path, content.getvalue())
    return path


def replica_bundle() -> Path:
    source = deploy_folder() / "karaf" / "Activator.java"
    if not source.exists():  # a container gets the jar, not deploy/
        return cache_folder() / SHIPPED_BUNDLE
    headers = {
        "Bundle-Activator": "org.raftlab.replica.Activator",
        "Import-Package": "org.osgi.framework",
    }
    return bundle(REPLICA_BUNDLE, headers, source)


def _compile_into(jar: zipfile.ZipFile, source: Path, home: Path) -> None:
    libraries = [library for pattern in _LIBRARIES for library in home.glob(pattern)]
    with tempfile.TemporaryDirectory() as classes:
        options = ["--release", "11", "-cp", ":".join(map(str, libraries)), "-d", classes]
        _run(["javac", *options, str(source)], classes)
        for file in sorted(Path(classes).rglob("*.class")):
            jar.write(file, file.relative_to(classes))


def _run(command: Sequence[str], folder: str) -> None:
    require(command[0])
    done = run_tool(command, _TOOL_LIMIT_S, cwd=folder)
    if done.returncode:
        said = (done.stdout + done.stderr).strip()[:600]
        raise RaftlabError(f"{' '.join(command[:5])} failed: {said}")


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
