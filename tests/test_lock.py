"""`make` installs only versions that are locked."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def unlocked(requirements, lock):
    pins = [Requirement(line) for line in lock.splitlines() if not line.startswith("#")]
    versions = [(pin.name, spec.version) for pin in pins for spec in pin.specifier]
    return [
        wanted.name
        for wanted in map(Requirement, requirements)
        if not any(
            name == canonicalize_name(wanted.name) and version in wanted.specifier
            for name, version in versions
        )
    ]


def test_the_lock_has_a_version_of_every_requirement():
    file = tomllib.loads((ROOT / "pyproject.toml").read_text())
    groups = [
        file["build-system"]["requires"],
        file["project"]["dependencies"],
        *file["project"]["optional-dependencies"].values(),
        *file["dependency-groups"].values(),
    ]
    lock = (ROOT / "deploy" / "versions.txt").read_text()
    assert unlocked([each for group in groups for each in group], lock) == [], "run `make lock`"


def test_a_missing_or_outdated_pin_is_found():
    assert unlocked(["a>=2", "B_c", "d"], "# lock\na==1.0\nb-c==3\n") == ["a", "d"]
