"""Each kind of fault is defined once, and other code asks for its properties."""

import ast
import re
from pathlib import Path
from typing import get_args

import pytest

from raftlab_records.faults import FAULT_KINDS, FaultOrMixture, fault_kind
from raftlab_records.formats.manifest import Scenario

ROOT = Path(__file__).parents[2]
PACKAGES = ("cli", "fitting", "model", "records", "testbed")  # the watchdog has layers, not faults
MAY_TELL_KINDS_BY_NAME = (
    "records/raftlab_records/faults.py",
    "testbed/raftlab_testbed/cluster/members.py",  # the injector's commands to a replica's host
    "model/raftlab_model/paper/",  # the three failures of the published SANs
)


def names_a_kind(node):
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return any(map(names_a_kind, node.elts))
    return isinstance(node, ast.Constant) and node.value in FAULT_KINDS


def branches_on_a_kind(node):
    match node:
        case ast.Compare(left, _, others):
            # The causes of stalls in service, and a key of [[faults]], have such names too.
            namesake = re.search(r"\b(cause|model_fields_set)\b", ast.unparse(node))
            return any(map(names_a_kind, [left, *others])) and not namesake
        case ast.MatchValue(value) | ast.For(iter=value) | ast.comprehension(iter=value):
            return names_a_kind(value)
        case ast.Call(ast.Attribute(attr="isin" | "eq" | "ne" | "startswith"), [value, *_]):
            return names_a_kind(value)
        case ast.Dict(keys):
            return sum(map(names_a_kind, keys)) > 1
    return False


def branches_in(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if branches_on_a_kind(node)]


def test_only_the_injector_tells_kinds_by_name():
    files = [file for package in PACKAGES for file in (ROOT / package).rglob("*.py")]
    assert len(files) > 100
    found = {
        name: branches
        for file in files
        if not (name := file.relative_to(ROOT).as_posix()).startswith(MAY_TELL_KINDS_BY_NAME)
        and (branches := branches_in(file.read_text(encoding="utf-8")))
    }
    assert found == {}


@pytest.mark.parametrize(
    "source",
    [
        'fault.kind == "disk"',
        '"bundle" not in failures.kinds',
        'kind in ("pause", "partition")',
        'for kind in ["bundle", "process"]: pass',
        '[kind for kind in {"hardware", "mixed"}]',
        'match kind:\n case "pause": pass',
        'rows["kind"].isin(["process"])',
        '{"pause": 1, "disk": 2}[kind]',
    ],
)
def test_a_branch_on_a_name_is_found(source):
    assert len(branches_in(source)) == 1


def test_files_may_name_exactly_the_kinds_that_are_defined():
    assert set(get_args(FaultOrMixture)) == set(FAULT_KINDS)


def test_a_mixture_needs_what_any_member_needs_and_is_watched_only_if_all_are():
    mixed = fault_kind("mixed")
    assert [kind.name for kind in mixed.members] == ["bundle", "process", "hardware"]
    assert mixed.needs_bundle
    assert mixed.needs_power_switch
    assert mixed.restarts
    assert not mixed.watched


def test_the_manual_says_who_repairs_each_kind():
    page = (ROOT / "docs/experiments.md").read_text(encoding="utf-8")
    table = page.partition("| `kind` | What happens | Repaired |")[2].partition("\n\n")[0]
    repaired = dict(re.findall(r"^\| `(\w+)` \|.*\| ?(.*?) \|$", table, re.MULTILINE))
    assert repaired == {
        name: "" if kind.mixes else "by the watchdog" if kind.watched else "after `down_for`"
        for name, kind in FAULT_KINDS.items()
    }


@pytest.mark.parametrize(
    ("name", "stored", "style"),
    [
        ("partition:leader", {}, "isolate"),
        ("partition-split:random#2", {}, "split"),
        ("burst:partition-one-way:2", {}, "one-way"),
        ("poisson:partition-one-way", {}, "one-way"),
        ("partition:zone:partition-split", {}, "isolate"),
        ("renamed", {"partition": "split"}, "split"),
    ],
)
def test_a_partition_keeps_its_style_in_runs_that_stored_only_its_name(name, stored, style):
    rest = {"schedule": "trials", "target": "leader", "repeat": 1, "failures": 1}
    rest |= {"burst_window_ms": 30, "mttf_ms": None, "down_for_ms": 1000}
    assert Scenario(name=name, kind="partition", **rest, **stored).partition == style
