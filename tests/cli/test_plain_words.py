"""What the terminal and the pages say in place of internal names, and how often."""

import json
from dataclasses import fields

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab.summary.names import scenario_in_words
from raftlab_fitting.parameter_file import words
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import ORIGIN, Provenance
from raftlab_fitting.parameter_file.sources import parameters_for
from raftlab_model.calibrated.components import COMPONENTS
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.faults import SINGLE_KINDS
from raftlab_testbed.runner import doctor
from tests.cli.planning.asking import etcd_file
from tests.support import raftlab


def test_every_cost_and_rate_has_words_of_its_own():
    rates = [f.name for f in fields(PaperParameters) if f.name.endswith(("_mttf", "_repair"))]
    said = {words.in_words(name): name for name in (*COMPONENTS, *rates)}
    assert len(said) == len(COMPONENTS) + len(rates)
    assert [name for text, name in said.items() if text == name.replace("_", " ")] == []


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("process:leader", "the leader crashes"),
        ("hardware:zone", "every replica in one zone loses its host"),
        ("partition:zone:eu:1", "every replica in eu:1 is cut off"),
        ("burst:process:2", "each of 2 replicas crashes, in a burst"),
        ("rolling:stop", "each replica is stopped and started, in turn"),
        ("steady", "steady"),
    ],
)
def test_a_scenario_in_words(name, said):
    assert scenario_in_words(name) == said


def test_no_two_kinds_of_fault_read_alike():
    said = {scenario_in_words(f"{kind.name}:leader") for kind in SINGLE_KINDS}
    assert len(said) == len(SINGLE_KINDS) and "the leader fails" not in said


def test_a_finding_about_several_replicas_is_told_once():
    findings = [f"a: {replica} never rejoined." for replica in ("r1", "r2", "r3")]
    tables = parameters_for("etcd", None).file.tables
    origin = tables[ORIGIN] | Provenance(findings=findings).entries("etcd")
    said = " ".join(ParameterFile.of(tables | {ORIGIN: origin}).warnings("etcd"))
    assert "Case a: each of r1, r2 and r3 never rejoined." in said
    assert said.count("never rejoined") == 1


@pytest.mark.slow
def test_the_calibration_that_ships_gets_notes_and_no_warning(tmp_path):
    assert parameters_for("etcd", None).file.warnings("etcd")
    file = etcd_file(tmp_path, faults=[{"kind": "process", "target": "leader"}])
    for command in (["predict", file, "--trials", 200], ["plan", file, "--deadline", "9s"]):
        done = raftlab(*command, *["--replicas", 3] * (command[0] == "plan"))
        assert done.stderr == ""
        assert "Assumed, not measured: the time to replay the log." in done.stdout


@pytest.mark.slow
def test_without_a_terminal_progress_is_a_line_for_each_case(tmp_path):
    (tmp_path / "e.toml").write_text("[cluster]\nreplicas = [3, 4]\n[workload]\nwrites = 20\n")
    done = raftlab("run", "e.toml", "--measure-only", "--json", cwd=tmp_path)
    names = [case["name"] for case in json.loads(done.stdout)["cases"]]
    numbers, said = zip(*(line.split(": ") for line in done.stderr.splitlines()), strict=True)
    assert (numbers, sorted(said)) == (("Case 1 of 2", "Case 2 of 2"), names)


def test_doctor_keeps_a_long_name_apart_from_its_answer(monkeypatch):
    checks = [doctor.Check("raft opendaylight calcium", True, "SR1"), doctor.Check("a", True, "b")]
    monkeypatch.setattr(doctor, "examine", lambda: checks)
    first, second = CliRunner().invoke(app, ["doctor"]).output.splitlines()
    assert first == "yes  raft opendaylight calcium  SR1"
    assert second.index("b") == first.index("SR1")


def test_a_starved_host_is_told_once_for_each_case():
    flags = [
        "a: The host was starved of CPU during the steady writes: r1 stalled for up to 90 ms.",
        "a: Round trips after the case were off: r1-r2 took 12 ms for 10 ms.",
        "a: The host was starved of CPU during process:leader: r2 stalled for up to 80 ms.",
        "b: The host was starved of CPU during process:leader: r2 stalled for up to 70 ms.",
        "a: The host was starved of CPU during stop:leader: r3 stalled for up to 95 ms.",
    ]
    first = f"{flags[0]} So it was during process:leader and stop:leader."
    assert words.starvation_once(flags) == [first, flags[1], flags[3]]
