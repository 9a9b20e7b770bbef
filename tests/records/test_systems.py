"""The descriptions of systems, and that nothing else knows a system by its name."""

import ast
import subprocess
import sys

import pytest

from raftlab_records.systems.description import (
    SHIPPED,
    System,
    built_in_names,
    profile_of,
    system_named,
)
from raftlab_records.systems.profile import RaftProfile
from raftlab_testbed.backends.payload import source_files
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from tests.support import ROOT

NAMES = built_in_names()
PACKAGES = ("records", "model", "watchdog", "testbed", "fitting", "cli")
# A file is a system's own if its path has the name, or one of these.
ALSO_OWN = {
    "etcd": ("/observation/", "/observe.py", "/backends/external/"),  # they speak only to etcd
    "karaf": ("watchdog/",),  # [karaf] is the table of the probe for Karaf's console
}
# Here the word names something else.
NOT_A_SYSTEM = {
    ("testbed/raftlab_testbed/runner/run.py", "pysyncobj"),  # a library whose version is recorded
    ("testbed/raftlab_testbed/backends/leftovers.py", "etcd"),  # a key of a stored claim
}


def deciding_parts(node):
    """The expressions by which `node` could treat one name differently from another."""
    match node:
        case ast.Compare() | ast.MatchValue():
            return ast.walk(node)
        case ast.Dict(keys=parts) | ast.Set(elts=parts) | ast.Tuple(elts=parts):
            return parts
        case ast.List(elts=parts):
            return parts
        case ast.Call(func=ast.Attribute(attr="startswith" | "endswith"), args=parts):
            return parts
        case ast.Assign(value=alias):
            return [alias]
    return []


def names_branched_on(source):
    parts = (part for node in ast.walk(ast.parse(source)) for part in deciding_parts(node))
    return {part.value for part in parts if isinstance(part, ast.Constant) and part.value in NAMES}


def test_no_file_but_a_systems_own_branches_on_its_name():
    files = [file for package in PACKAGES for file in (ROOT / package).rglob("*.py")]
    assert len(files) > 200
    found = {
        (path, name)
        for file in files
        for name in names_branched_on(file.read_text())
        for path in [file.relative_to(ROOT).as_posix()]
        if not any(mark in path for mark in (name, *ALSO_OWN.get(name, ())))
    }
    assert not found - NOT_A_SYSTEM, "Say it in the system's description instead."


@pytest.mark.parametrize(
    "source",
    [
        'if raft == "etcd": pass',
        'known = raft not in ("etcd", "mine")',
        'ladder = {"etcd": 1}.get(raft)',
        'WITH_LEASES = frozenset({"etcd"})',
        'match raft:\n  case "etcd": pass',
        'raft.startswith("etcd")',
        'ETCD = "etcd"',
        'same = system is system_named("etcd")',
    ],
)
def test_each_way_to_branch_on_a_name_is_seen(source):
    assert names_branched_on(source) == {"etcd"}


@pytest.mark.parametrize("name", NAMES)
def test_a_description_agrees_with_its_driver_and_has_costs(name):
    system, driver = system_named(name), load_driver(driver_reference(name))
    assert system.name == driver.name == name
    assert system.profile == profile_of("mine", own=vars(system.profile))  # checks each value
    assert system.has_bundle == driver.has_bundle
    assert (SHIPPED / f"{name}.toml").is_file()
    default = system.timers.default
    in_force = driver.timers(default, {})
    assert (in_force.election_max_ms, in_force.heartbeat_ms) == (
        default.election_max_ms,
        default.heartbeat_ms,
    )


@pytest.mark.parametrize("name", ["mine", "costs/etcd", "../systems/etcd", ""])
def test_any_other_name_is_textbook_raft(name):
    assert system_named(name) == System(name)
    assert profile_of(name) == RaftProfile()


def test_the_descriptions_are_sent_to_hosts():
    sent = source_files(driver_reference("etcd"))
    assert {f"raftlab_records/systems/{name}.toml" for name in NAMES} <= sent.keys()


def test_what_has_its_start_timed_reads_no_description():
    program = """
import sys
import raftlab_testbed.agent.__main__, raftlab_testbed.agent.pysyncobj_store
import raftlab_testbed.host.__main__, raftlab_watchdog.__main__
from raftlab_testbed.drivers.registry import load_driver
for reference in sys.argv[1:]:
    load_driver(reference)
assert "raftlab_records.systems.description" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, *map(driver_reference, NAMES)], check=True)
