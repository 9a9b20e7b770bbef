"""The image, or a layer on the user's: its build context, built once for each content."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import docker

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.files import deploy_folder
from raftlab_records.progress import Progress
from raftlab_testbed.backends.docker.engine import explained
from raftlab_testbed.backends.leftovers import scratch_folder
from raftlab_testbed.backends.payload import digest_of, host_requirements, source_files
from raftlab_testbed.experiment.point import Point

BASE_PACKAGES = ("ethtool", "iproute2", "openvswitch-switch", "python3", "python3-venv")
CODE_LABEL = "raftlab.code"


@dataclass(frozen=True)
class Recipe:
    files: dict[str, Path]  # by their path in the build context
    arguments: dict[str, str]

    @classmethod
    def of(cls, point: Point) -> "Recipe":
        settings = point.settings.docker
        code = _code(point, point.driver.image_files())
        files = code | {"Dockerfile": deploy_folder() / "Dockerfile"}
        files |= {f"wheels/{path.name}": path for path in wheels_of(point)}
        packages = " ".join(sorted({*BASE_PACKAGES, *point.driver.packages}))
        arguments = {"BASE_IMAGE": settings.base_image, "PACKAGES": packages}
        return cls(files, arguments | {"CODE": digest_of(code)})

    @classmethod
    def of_layer(cls, image_id: str, code: dict[str, Path]) -> "Recipe":
        files = code | {"Dockerfile": deploy_folder() / "layer.Dockerfile"}
        return cls(files, {"BASE_IMAGE": image_id, "CODE": digest_of(code)})

    def tag(self) -> str:
        return f"raftlab:{digest_of(self.files, repr((self.arguments, host_requirements())))}"

    def write_context(self, folder: Path) -> None:
        for name in ("wheels", "cache"):
            (folder / name).mkdir(parents=True)
        for name, path in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, folder / name)
        (folder / "requirements.txt").write_text("\n".join(host_requirements()) + "\n")


def _code(point: Point, driver_files: dict[str, Path]) -> dict[str, Path]:
    """What in an image has to match the runner, by its path in the build context."""
    sources = source_files(point.reference)
    code = {f"lib/{name}": path for name, path in sources.items()}
    return code | {f"cache/{name}": path for name, path in driver_files.items()}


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
        return _with_current_code(client, given, point, progress)
    recipe = Recipe.of(point)
    tag = recipe.tag()
    if not _exists(client, tag):
        progress(f"building the image {tag}", 0.0)
        _ensure_base(client, recipe.arguments["BASE_IMAGE"])
        remedy = (
            "An engine with no network needs docker.wheels, and a docker.base_image that "
            f"holds {recipe.arguments['PACKAGES']}."
        )
        _build(client, recipe, tag, remedy)
    return tag


def _with_current_code(client: Any, image: str, point: Point, progress: Progress) -> str:
    """The runner and the daemon in a container understand each other only at the same version."""
    try:
        driver_files = point.driver.image_files()
    except RaftlabError as error:
        # A runner that is offline cannot fetch them, which is a usual reason to name an image.
        progress(f"using the driver's files in {image}, since {error}", 0.0)
        driver_files = {}
    with explained(f"inspect the image {image}"):
        found = client.images.get(image)
    layer = Recipe.of_layer(found.id, _code(point, driver_files))
    if found.labels.get(CODE_LABEL) == layer.arguments["CODE"]:
        return image
    tag = layer.tag()
    if not _exists(client, tag):
        progress(f"adding this version of raftlab to {image}, as {tag}", 0.0)
        remedy = (
            f"{image} cannot run this version of raftlab, which needs python and its libraries "
            "there. Leave out docker.image to build a new one."
        )
        _build(client, layer, tag, remedy)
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


def _build(client: Any, recipe: Recipe, tag: str, remedy: str) -> None:
    with scratch_folder() as folder, explained("build"):
        recipe.write_context(folder)
        try:
            client.images.build(
                path=str(folder), tag=tag, buildargs=dict(recipe.arguments), rm=True, forcerm=True
            )
        except docker.errors.BuildError as error:
            log = "".join(entry.get("stream", "") for entry in error.build_log).splitlines()
            ending = "\n".join([line for line in log if line.strip()][-8:])
            raise RaftlabError(f"the image did not build:\n{ending}\n{remedy}") from error
