"""Comparisons that the first release stored."""

import json

from raftlab import analyse
from raftlab_fitting import analysis, compare
from raftlab_fitting.results import Comparison
from raftlab_records.formats.parameters import write_parameters
from tests.fitting.comparison.verdicts.runs import PARAMETERS, verdicts


def store_as_released(run, parameters):
    """A comparison.json as the first release wrote it, in which every scenario agrees."""
    write_parameters(parameters, PARAMETERS)
    content = compare(run, parameters).model_dump(mode="json", exclude={"rules"})
    for entry in content["cases"]:
        entry["models"]["calibrated"] = {"verdict": "agrees", "reason": "p50 is off by +0.1%."}
    (run.path / "comparison.json").write_text(json.dumps(content))
    return run.path / "comparison.json"


def test_a_released_comparison_is_judged_again_with_its_own_parameters(run, tmp_path):
    stored = store_as_released(run, tmp_path / "other.toml")
    assert verdicts(Comparison.load(stored)) == {"agrees"}
    again = analyse(run)
    assert (verdicts(again), again.parameters) == ({"disagrees"}, str(tmp_path / "other.toml"))
    assert Comparison.load(stored) == again


def test_a_released_comparison_without_its_parameters_loses_only_its_verdicts(run, tmp_path):
    stored = store_as_released(run, tmp_path / "other.toml")
    before = stored.read_bytes()
    (tmp_path / "other.toml").unlink()
    shown = analyse(run)
    assert (verdicts(shown), stored.read_bytes()) == ({"cannot tell"}, before)
    assert "raftlab compare" in shown.warnings[-1]


def test_a_comparison_that_a_released_report_made_is_made_again(run):
    stored = store_as_released(run, run.path / "parameters.toml")
    inputs = analysis._rows_state(run) + analysis._digest(run.path / "parameters.toml")
    analysis._note(run, stored.name, stored.read_text(), inputs)
    assert verdicts(analyse(run)) == {"disagrees"}
