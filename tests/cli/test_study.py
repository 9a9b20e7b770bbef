"""`raftlab study` with the analytic model. The paper's own studies are in test_model_commands."""

import csv
import json

import pytest

from tests.support import ROOT, raftlab

pytestmark = pytest.mark.slow

STORED = ROOT / "tests/records/format-1"


def test_the_analytic_studies_have_their_own_files_and_say_what_differs(tmp_path):
    names = ("cluster-size", "unavailability", "scalability")
    options = ("--model", "analytic", "--max-replicas", 3, "--workers", 1, "--out", tmp_path)
    found = json.loads(raftlab("study", *names, *options, "--json").stdout)
    assert [study["name"] for study in found["studies"]] == list(names[:2])
    assert {file.name for file in tmp_path.glob("[!.]*")} == {
        f"{name}-analytic.{kind}" for name in names[:2] for kind in ("svg", "pdf", "csv")
    }
    notes = " ".join(found["notes"])
    assert "The client's timeout is 70ms, not 50ms" in notes
    assert "scalability is not drawn" in notes


def test_corrections_prints_and_writes_its_table(tmp_path):
    printed = raftlab("study", "corrections", "--run", STORED, "--out", tmp_path).stdout
    with (tmp_path / "corrections.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["scenario"] == "bundle:leader"]
    assert len(rows) == 6
    assert all(row["step"] in printed for row in rows)
    errors = {row["step"]: abs(float(row["median_error"])) for row in rows}
    assert errors["the timers' shape"] < 0.1 < 0.4 < errors["the paper's model"]
    assert "pause:follower is left out" in printed
    assert all((tmp_path / f"corrections.{kind}").stat().st_size for kind in ("svg", "pdf"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["corrections"], "corrections needs --run"),
        (["cluster-size", "--run", STORED], "No other study takes --run"),
        (["corrections", "--run", STORED, "--set", "stages=5"], "no --set"),
        (["corrections", "--run", "absent"], "absent"),
        (["scalability", "--model", "analytic"], "about the paper's own chain"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, arguments, message):
    done = raftlab("study", *arguments, expect=2, cwd=tmp_path)
    assert message in " ".join(done.stderr.split())
    assert not list(tmp_path.iterdir())
