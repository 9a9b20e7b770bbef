"""A program that was written against a release keeps working."""

import inspect
import json
from dataclasses import dataclass
from pathlib import Path

import pytest
import typer

from tests.release import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_flag_still_works(release):
    released, current = json.loads(release.read_text()), surface.describe()
    assert surface.broken_names(released, current) == []
    assert surface.broken_commands(released["commands"], current["commands"]) == []


@dataclass
class Result:
    value_ms: float


@dataclass
class Renamed:
    value: float


def measure(path, count=3, *, seed=1) -> Result: ...
def with_a_new_option(path, count=3, *, seed=1, quiet=False) -> Result: ...
def with_a_new_requirement(path, count=3, *, seed=1, out) -> Result: ...
def reordered(count, path, *, seed=1) -> Result: ...
def with_another_default(path, count=4, *, seed=1) -> Result: ...
def without_a_seed(path, count=3) -> Result: ...
def with_a_renamed_field(path, count=3, *, seed=1) -> Renamed: ...


@pytest.mark.parametrize(
    ("later", "problem"),
    [
        (with_a_new_option, None),
        (with_a_new_requirement, "f: now requires out"),
        (reordered, "f: moved path"),
        (with_another_default, "f: changed the default of count"),
        (without_a_seed, "f: lost seed"),
        (with_a_renamed_field, "f.value_ms is gone"),
    ],
)
def test_each_kind_of_break_in_a_function_is_caught(later, problem):
    problems = surface.broken_names(*(surface.describe_names({"f": f}) for f in (measure, later)))
    assert problems[:1] == ([problem] if problem else [])


def test_a_lost_flag_and_a_new_required_one_are_caught():
    def commands(function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        return surface.describe_commands(app)

    def before(file: str, seed: int = 1): ...
    def after(file: str, out: str = typer.Option()): ...

    assert surface.broken_commands(commands(before), commands(after)) == [
        "raftlab now requires --out",
        "raftlab lost --seed",
    ]


def test_every_public_class_and_function_has_a_docstring_of_its_own():
    def lacks_one(found):
        text = vars(found).get("__doc__") if inspect.isclass(found) else found.__doc__
        return not text or text.startswith(f"{found.__name__}(")  # dataclasses make one up

    names = surface.public_names()
    assert [name for name, found in names.items() if callable(found) and lacks_one(found)] == []
