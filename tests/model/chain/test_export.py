"""Storm and Graphviz read what we write."""

import json
import shutil
import subprocess
from importlib.util import find_spec

import numpy as np
import pytest

from raftlab_model import (
    SAN,
    Exponential,
    PaperParameters,
    availability,
    availability_san,
    build_chain,
    export_chain,
    export_drawing,
    response_san,
    response_time,
)
from raftlab_model.paper.sans import has_no_leader
from tests.support import raftlab, require


def storm(file, query):
    require(find_spec("stormpy"), "pip install stormpy")
    import stormpy

    if file.suffix == ".drn":
        chain, formulas = stormpy.build_model_from_drn(str(file)), stormpy.parse_properties(query)
    else:
        program = stormpy.parse_prism_program(str(file), prism_compatibility=True)
        formulas = stormpy.parse_properties(query, program)
        chain = stormpy.build_model(program, formulas)
    return stormpy.model_checking(chain, formulas[0]).get_value(chain.initial_states[0])


@pytest.mark.slow
@pytest.mark.parametrize(("format_name", "stages"), [("storm", 6), ("prism", 3)])
def test_storm_agrees_on_response_time(tmp_path, format_name, stages):
    options = ("--failures", 2, "--stages", stages, "--format", format_name, "--json")
    written = json.loads(raftlab("model", "export", *options, cwd=tmp_path).stdout)
    ours = response_time(PaperParameters(stages=stages), replicas=3, failures=2, times_ms=[1000])
    theirs = storm(tmp_path / written["files"][0], written["property"])
    assert theirs == pytest.approx(ours.values[0], abs=1e-6)


@pytest.mark.slow
def test_storm_agrees_on_unavailability(tmp_path):
    p = PaperParameters(bundle_mttf=2000, process_mttf=60_000, stages=2)
    chain = build_chain(availability_san(p, replicas=3))
    (file,) = export_chain(chain, tmp_path / "chain.drn", {"down": has_no_leader})
    ours = availability(p, replicas=3, times_ms=[5000]).transient.values[0]
    assert storm(file, 'P=? [ F[5000,5000] "down" ]') == pytest.approx(ours, abs=1e-6)


def test_explicit_files_follow_the_prism_manual(tmp_path):
    san = SAN("two steps", left=2)
    san.timed("step", Exponential(lambda m: m.left / 4), take="left")
    labels = {"done": lambda m: not m.left, "whole": lambda m: m.left == 2}
    transitions, names = export_chain(build_chain(san), tmp_path / "chain.tra", labels)
    assert np.loadtxt(transitions, skiprows=1).tolist() == [[0, 1, 0.5], [1, 2, 0.25], [2, 2, 1]]
    assert transitions.read_text().startswith("3 3\n")
    assert names.read_text() == '0="init" 1="deadlock" 2="done" 3="whole"\n0: 0 3\n2: 2\n'


def test_graphviz_draws_arcs_gates_and_odd_names(tmp_path):
    require(shutil.which("dot"), "install graphviz")
    san = response_san(replicas=3, failures=2)
    san.place('odd "name" \\')
    (file,) = export_drawing(san, tmp_path / "san.dot")
    drawn = json.loads(
        subprocess.run(["dot", "-Tjson0", file], capture_output=True, check=True).stdout
    )
    names = [item["name"] for item in drawn["objects"]]
    arrows = {(names[edge["tail"]], names[edge["head"]]) for edge in drawn["edges"]}
    assert sum(name.startswith("p ") for name in names) == len(san.places)
    assert ("p SentToLeader", "a delayToLeader") in arrows
    assert ("p LeaderUp", "a CH1") in arrows
    assert ("a electLeader", "p LeaderUp") in arrows
