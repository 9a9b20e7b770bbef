"""The image: its build context, and building it once for each content."""

import hashlib
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import docker

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.files import deploy_folder
from raftlab_records.progress import Progress
from raftlab_testbed.backends.docker.engine import explained
from raftlab_testbed.backends.payload import host_requirements, source_files
from raftlab_testbed.drivers.registry import driver_reference
from raftlab_testbed.experiment.point import Point

BASE_PACKAGES = ("ethtool", "iproute2", "openvswitch-switch", "python3", "python3-venv")


@dataclass(frozen=True)
class Recipe:
    files: dict[str, Path]  # by their path in the build context
    arguments: dict[str, str]

    @classmethod
    def of(cls, point: Point) -> "Recipe":
        settings = point.settings.docker
        sources = source_files(driver_reference(point.settings.cluster.raft))
        files = {"Dockerfile": deploy_folder() / "Dockerfile"}
        files |= {f"lib/{name}": path for name, path in sources.items()}
        files |= {f"cache/{name}": path for name, path in point.driver.image_files().items()}
        files |= {f"wheels/{path.name}": path for path in wheels_of(point)}
        packages = " ".join(sorted({*BASE_PACKAGES, *point.driver.packages}))
        return cls(files, {"BASE_IMAGE": settings.base_image, "PACKAGES": packages})

    def tag(self) -> str:
        digest = hashlib.sha256(repr((self.arguments, host_requirements())).encode())
        for name, path in sorted(self.files.items()):
            digest.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
        return f"raftlab:{digest.hexdigest()[:16]}"

    def write_context(self, folder: Path) -> None:
        for name in ("wheels", "cache"):
            (folder / name).mkdir(parents=True)
        for name, path in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, folder / name)
        (folder / "requirements.txt").write_text("\n".join(host_requirements()) + "\n")


def wheels_of(point: Point) -> list[Path]:
    if point.settings.docker.wheels is None:
        return []
    folder = point.folder / point.settings.docker.wheels
    if not (wheels := sorted(folder.glob("*.whl"))):
        raise InputError(f"docker.wheels: {folder} holds no .whl file.")
    return wheels


def ensure_image(client: Any, point: Point, progress: Progress) -> str:
    if given := point.settings.docker.image:
        if not _exists(client, given):
            raise RaftlabError(
                f"the engine has no image {given}. Load it, or leave out docker.image to build one."
            )
        return given
    recipe = Recipe.of(point)
    tag = recipe.tag()
    if not _exists(client, tag):
        progress(f"building the image {tag}", 0.0)
        _ensure_base(client, recipe.arguments["BASE_IMAGE"])
        _build(client, recipe, tag)
    return tag


def _exists(client: Any, image: str) -> bool:
    with explained(f"look for the image {image}"):
        try:
            client.api.inspect_image(image)
        except docker.errors.NotFound:
            return False
    return True


def _ensure_base(client: Any, base: str) -> None:
    if not _exists(client, base):
        try:
            client.images.pull(base)
        except docker.errors.APIError as error:
            raise RaftlabError(
                f"the engine has no base image {base} and cannot pull it: {error.explanation}\n"
                "Set docker.base_image to a Debian image that it has; docs/backends.md shows how "
                "to make one without a registry."
            ) from error


def _build(client: Any, recipe: Recipe, tag: str) -> None:
    with tempfile.TemporaryDirectory(prefix="raftlab-image-") as folder, explained("build"):
        recipe.write_context(Path(folder))
        try:
            client.images.build(
                path=folder, tag=tag, buildargs=dict(recipe.arguments), rm=True, forcerm=True
            )
        except docker.errors.BuildError as error:
            log = "".join(entry.get("stream", "") for entry in error.build_log).splitlines()
            ending = "\n".join([line for line in log if line.strip()][-8:])
            raise RaftlabError(
                f"the image did not build:\n{ending}\n"
                "An engine with no network needs docker.wheels, and a docker.base_image that "
                f"holds {recipe.arguments['PACKAGES']}."
            ) from error
