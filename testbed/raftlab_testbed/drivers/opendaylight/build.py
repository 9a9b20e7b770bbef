"""Builds a distribution with Maven, since Maven Central has the features and no archive."""

import fcntl
import os
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_records.files import cache_folder
from raftlab_records.progress import Progress
from raftlab_testbed.drivers.opendaylight.java import find_java
from raftlab_testbed.karaf import artifacts

_BUILD_LIMIT_S = 3600
_GOALS = 22  # that the parent POM runs
_NEWER_MAVEN = artifacts.Artifact(
    "org.apache.maven:apache-maven:3.9.16:tar.gz:bin",
    "apache-maven-3.9.16-bin.tar.gz",
    "80ffca22aed9e8b9713a232f3394fd81d7f20322df75efdb2b047dbd3e3a23bb",
)
_POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>org.opendaylight.odlparent</groupId><artifactId>karaf4-parent</artifactId>
    <version>{}</version><relativePath/>
  </parent>
  <groupId>org.raftlab</groupId><artifactId>opendaylight</artifactId><version>1</version>
  <packaging>pom</packaging>
  <dependencies>{}</dependencies>
</project>
"""
_DEPENDENCY = """
    <dependency>
      <groupId>org.opendaylight.{}</groupId><artifactId>{}</artifactId><version>{}</version>
      <classifier>features</classifier><type>xml</type><scope>runtime</scope>
    </dependency>"""

# Each with the project that it belongs to. The test application brings the `car` model.
FEATURES = {
    "odl-restconf-nb": "netconf",
    "odl-jolokia": "controller",
    "odl-clustering-test-app": "controller",
}


@dataclass(frozen=True)
class Release:
    title: str
    versions: dict[str, str]  # by project
    java: int
    maven: artifacts.Artifact | None = None  # if the one that Debian ships is too old

    @property
    def home(self) -> Path:
        return cache_folder() / "opendaylight" / f"controller-{self.versions['controller']}"

    def jdk(self) -> Path:
        """Raises RaftlabError, with the remedy, if this machine cannot build the release."""
        artifacts.require("mvn", "Building OpenDaylight")
        if home := find_java(self.java, tool="javac"):
            return home
        raise RaftlabError(
            f"Building OpenDaylight {self.title} needs a JDK {self.java} or newer. Install one, "
            "point JAVA_HOME at it, or give driver.distribution."
        )


RELEASES = {
    "calcium": Release(
        "Calcium SR1", {"odlparent": "13.1.3", "netconf": "7.0.7", "controller": "9.0.4"}, 17
    ),
    "vanadium": Release(
        "Vanadium GA",
        {"odlparent": "14.1.6", "netconf": "10.0.2", "controller": "12.0.3"},
        21,
        _NEWER_MAVEN,
    ),
}


def build(release: Release, progress: Progress) -> None:
    """Does nothing if the cache has it. A run that finds another building it waits for that."""
    if release.home.is_dir():
        return
    environment = os.environ | {"JAVA_HOME": str(release.jdk())}
    step = f"building OpenDaylight {release.title} with Maven, once: 400 MB and a few minutes"
    progress(step, 0.0)
    release.home.parent.mkdir(parents=True, exist_ok=True)
    log = Path(f"{release.home}.log")
    with log.open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if release.home.is_dir():
            return
        maven = artifacts.unpacked(release.maven) / "bin" / "mvn" if release.maven else "mvn"
        with tempfile.TemporaryDirectory(prefix="draft-", dir=release.home.parent) as draft:
            Path(draft, "pom.xml").write_text(_pom(release))
            command = [str(maven), "--batch-mode", "-Pq", "package"]
            _run_maven(command, draft, environment, log, lambda _, done: progress(step, done))
            Path(draft, "target", "assembly").rename(release.home)


def _pom(release: Release) -> str:
    dependencies = (
        _DEPENDENCY.format(project, feature, release.versions[project])
        for feature, project in FEATURES.items()
    )
    return _POM.format(release.versions["odlparent"], "".join(dependencies))


def _run_maven(
    command: list[str], folder: str, environment: dict[str, str], log: Path, progress: Progress
) -> None:
    errors, goals = [], 0
    with (
        log.open("w") as copy,
        subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ) as maven,
    ):
        deadline = threading.Timer(_BUILD_LIMIT_S, maven.kill)
        deadline.start()
        try:
            for line in maven.stdout or ():
                copy.write(line)
                errors += [line.strip()] if "[ERROR]" in line else []
                if "[INFO] --- " in line:
                    progress("", min(1.0, goals / _GOALS))
                    goals += 1
            maven.wait()
        finally:
            deadline.cancel()
            maven.kill()
    if maven.returncode:
        cause = " ".join(errors[:2])[:500] or f"it ended with {maven.returncode}"
        raise RaftlabError(f"Maven could not build OpenDaylight: {cause}\nIts output is in {log}.")
