"""For a Java library: compiles our front for it against the jars that the user names."""

import hashlib
import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.files import cache_folder, deploy_folder, replace_file
from raftlab_records.progress import Progress
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.drivers.base import Site
from raftlab_testbed.drivers.system_file.driver import SystemFileDriver

_NO_JAVA = "{} is not on the PATH. On Debian: apt install default-jdk-headless"


class JavaFrontDriver(SystemFileDriver):
    option_names = path_options = ("jars",)
    typical_start_ms = 5000
    _jars_folder = ""

    def configure(self, options: dict[str, Any]) -> None:
        self._jars_folder = str(options.get("jars", ""))

    def check_options(self, options: dict[str, Any]) -> None:
        super().check_options(options)
        if not isinstance(options.get("jars", ""), str):
            raise InputError("needs driver.jars to be the path of a folder.")

    def checks(self) -> dict[str, Callable[[], str]]:
        return {"JDK": lambda: f"{_tool('javac')}; name the library's jars in driver.jars"}

    def prepare(self, progress: Progress) -> None:
        sources = [deploy_folder() / "fronts" / f"{n}.java" for n in ("Front", self._front)]
        jars = _jars_in(Path(self._jars_folder)) if self._jars_folder else []
        if not jars:
            raise InputError(
                f"driver.jars: {self.name} needs a folder with its jars and all that they depend on"
                + f", and {self._jars_folder} holds none" * bool(self._jars_folder)
                + "."
            )
        built = self._in_cache / "front.jar"
        changed = max(path.stat().st_ctime_ns for path in (*sources, *jars, jars[0].parent))
        if not built.exists() or built.stat().st_mtime_ns < changed:
            progress(f"compiling the front for {self.name}", 0.0)
            built.parent.mkdir(parents=True, exist_ok=True)
            replace_file(built, _compiled(sources, jars))

    def version(self) -> str:
        _tool("java")
        digest = hashlib.sha256()
        for jar in _jars_in(self._jars_on_this_host):
            digest.update(jar.read_bytes())
        return f"sha256:{digest.hexdigest()[:12]}"

    def image_files(self) -> dict[str, Path]:
        self.prepare(lambda *_: None)
        folder = self._in_cache.relative_to(cache_folder())
        jars = {f"{folder}/jars/{jar.name}": jar for jar in _jars_in(Path(self._jars_folder))}
        return super().image_files() | jars | {f"{folder}/front.jar": self._in_cache / "front.jar"}

    def placeholders(self, site: Site) -> dict[str, object]:
        class_path = f"{self._in_cache / 'front.jar'}{os.pathsep}{self._jars_on_this_host}/*"
        return super().placeholders(site) | {"class_path": class_path}

    @property
    def _front(self) -> str:
        return str(self.description["front"])

    @property
    def _in_cache(self) -> Path:
        key = hashlib.sha256(os.fsencode(self._jars_folder)).hexdigest()[:16]
        return cache_folder() / "fronts" / f"{self._front}-{key}"

    @property
    def _jars_on_this_host(self) -> Path:
        shipped = self._in_cache / "jars"
        return shipped if shipped.is_dir() else Path(self._jars_folder)


def _tool(name: str) -> str:
    if not (path := shutil.which(name)):
        raise RaftlabError(_NO_JAVA.format(name))
    return path


def _jars_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.jar"))


def _compiled(sources: list[Path], jars: list[Path]) -> bytes:
    """A jar with the classes of `sources`."""
    with tempfile.TemporaryDirectory() as classes:
        options = ["--release", "11", "-proc:none", "-nowarn", "-d", classes]
        options += ["-cp", os.pathsep.join(map(str, jars))]
        done = run_tool([_tool("javac"), *options, *map(str, sources)], 300)
        if done.returncode:
            first = "\n".join(done.stderr.splitlines()[:3])
            raise RaftlabError(f"driver.jars: the front does not compile against them:\n{first}")
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as jar:
            for path in sorted(Path(classes).iterdir()):
                jar.writestr(zipfile.ZipInfo(path.name), path.read_bytes())
    return packed.getvalue()
