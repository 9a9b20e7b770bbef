"""A private Docker engine, with a base image and wheels made here: it has no network."""

import contextlib
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import docker

from raftlab_records.files import cache_folder
from raftlab_testbed.backends.docker.image import BASE_PACKAGES
from raftlab_testbed.backends.payload import host_requirements
from tests.support import wait_until

BASE_IMAGE = "raftlab-test-base:latest"
# What the drivers need, and wirefilter for the benchmark to stand beside.
PACKAGES = (*BASE_PACKAGES, "etcd-server", "default-jre-headless", "vde-wirefilter", "vde-switch")
REMEDY = "needs root, and `make host` for docker.io, docker-compose and mmdebstrap"


@dataclass(frozen=True)
class Engine:
    address: str
    client: docker.DockerClient
    wheels: Path

    @property
    def table(self):
        """The [docker] table of an experiment that runs here."""
        return {"base_image": BASE_IMAGE, "wheels": str(self.wheels)}


def available():
    tools = ("dockerd", "mmdebstrap", "unshare")
    return sys.platform == "linux" and os.geteuid() == 0 and all(map(shutil.which, tools))


def _cached(kind, recipe, make):
    path = (
        cache_folder()
        / "tests"
        / f"{kind}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            draft = Path(tempfile.mkdtemp(dir=path.parent))
            make(draft)
            draft.chmod(0o755)
            draft.rename(path)
    return path


def host_wheels():
    def make(folder):
        command = [sys.executable, "-m", "pip", "wheel", "-q", "-w", folder, *host_requirements()]
        subprocess.run(command, check=True)

    return _cached("wheels", (host_requirements(), sys.version_info[:2]), make)


def _root_filesystem():
    def make(folder):
        sources = [Path("/etc/apt/sources.list.d/debian.sources"), Path("/etc/apt/sources.list")]
        mirror = [str(path) for path in sources if path.exists()][:1]
        options = ["--quiet", "--variant=apt", f"--include={','.join(PACKAGES)}"]
        subprocess.run(
            ["mmdebstrap", *options, "bookworm", folder / "root.tar", *mirror], check=True
        )

    return _cached("base", PACKAGES, make) / "root.tar"


def compose_v2():
    """Debian 13's Compose, unpacked: Debian 12 has only v1."""

    def make(folder):
        query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
        mirror = subprocess.check_output(query, text=True).split()[0]
        keyring = "/usr/share/keyrings/debian-archive-keyring.gpg"
        (folder / "sources.list").write_text(f"deb [signed-by={keyring}] {mirror} trixie main\n")
        (folder / "lists" / "partial").mkdir(parents=True)
        options = {
            "Dir::Etc::sourcelist": folder / "sources.list",
            "Dir::Etc::sourceparts": "-",
            "Dir::State::lists": folder / "lists",
            "Dir::Cache": folder,
            "APT::Sandbox::User": "root",
        }
        apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "download", "docker-compose/trixie"], cwd=folder, check=True)
        subprocess.run(["dpkg-deb", "-x", next(folder.glob("*.deb")), folder], check=True)

    return next(_cached("compose", "trixie", make).glob("usr/*/docker/cli-plugins/docker-compose"))


@contextlib.contextmanager
def private_engine():
    """Sets DOCKER_HOST meanwhile. Its own network namespace keeps it off the host's interfaces."""
    root_filesystem, wheels = _root_filesystem(), host_wheels()
    folder = Path(tempfile.mkdtemp(prefix="engine-"))  # short: a socket's path is limited
    address = f"unix://{folder}/socket"
    (folder / "daemon.json").write_text("{}")
    flags = {
        "config-file": folder / "daemon.json",
        "data-root": folder / "data",
        "exec-root": folder / "exec",
        "pidfile": folder / "pid",
        "host": address,
        "iptables": "false",
        "ip6tables": "false",
        "bridge": "none",
    }
    (folder / "data").mkdir()
    # Its images live in memory that only it sees, and so are gone the moment it ends.
    in_memory = 'mount -t tmpfs tmpfs "$0" && exec "$@"'
    isolated = ["unshare", "--net", "--mount", "sh", "-c", in_memory, folder / "data"]
    with (folder / "log").open("w") as log:
        daemon = subprocess.Popen(
            [*isolated, "dockerd", *(f"--{k}={v}" for k, v in flags.items())],
            stdout=log,
            stderr=log,
        )
    before = os.environ.get("DOCKER_HOST")

    def answering():
        assert daemon.poll() is None, (folder / "log").read_text()[-2000:]
        with contextlib.suppress(docker.errors.DockerException):
            return docker.DockerClient(address, timeout=300)

    try:
        client = wait_until(answering, "the Docker engine")
        client.api.import_image_from_file(str(root_filesystem), *BASE_IMAGE.split(":"))
        os.environ["DOCKER_HOST"] = address
        yield Engine(address, client, wheels)
    finally:
        os.environ.pop("DOCKER_HOST", None)
        if before is not None:
            os.environ["DOCKER_HOST"] = before
        daemon.terminate()
        daemon.wait(60)
        shutil.rmtree(folder)
