import json
import re
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from benchmarks.analysis.generated_run import generate_run
from raftlab import main
from raftlab.terminal.difference import in_words
from raftlab_fitting import diff as diff_runs
from raftlab_records.errors import InputError
from raftlab_records.formats.rows import Repair, of_reads
from raftlab_records.formats.run import repairs_csv
from tests.support import raftlab


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The outages of `slow` are half as long again, and `elsewhere` had more cores."""
    folder = tmp_path_factory.mktemp("runs")
    for name in ("old", "new", "slow", "elsewhere"):
        run = generate_run(folder / name, writes=300, trials=40)
        if name == "slow":
            repairs = [replace(r, outage_ms=1.5 * r.outage_ms) for r in run.rows(Repair)]
            run.table_path(Repair).write_text(repairs_csv(repairs))
            run.manifest.cases[0].setup.election_max_ms = 450
        run.manifest.host["cores"] = 64 if name == "elsewhere" else 2
        run.save_manifest()
    return folder


def diff(*arguments):
    return CliRunner().invoke(main.app, ["diff", *map(str, arguments)])


def test_the_gate_fails_a_longer_outage_and_names_the_setting(runs):
    text = raftlab("diff", "old", "slow", "--fail-if-worse", "10%", cwd=runs, expect=1).stdout
    assert "election_max: 300ms → 450ms" in text
    assert "process:leader: each has 40 trials" in text
    assert re.search(r"B is worse than A: typical wait from 2[^;]* when the leader\scrashes", text)
    assert text.endswith("Failed: B is worse by more than 10%.\n")


@pytest.mark.parametrize(
    ("a", "b", "options", "code", "words"),
    [
        ("old", "slow", [], 0, "B is worse"),
        ("old", "slow", ["--fail-if-worse", "60 %"], 0, "Passed"),
        ("slow", "old", ["--fail-if-worse", "0%"], 0, "B is better"),
        ("old", "new", ["--fail-if-worse", "0%"], 0, "B is not shown to be better or worse"),
        ("old", "elsewhere", [], 0, "they ran on different machines"),
        ("old", "elsewhere", ["--fail-if-worse", "10%"], 3, "Not checked"),
    ],
)
def test_exit_codes(runs, a, b, options, code, words):
    done = diff(runs / a, runs / b, *options)
    assert done.exit_code == code
    assert words in done.stdout


def test_json_is_all_that_is_printed(runs):
    done = diff(runs / "old", runs / "slow", "--json", "--fail-if-worse", "10%")
    found = json.loads(done.stdout)
    assert (done.exit_code, found["verdict"], found["worse_beyond_margin"]) == (1, "worse", True)
    typical = next(c for c in found["pairs"][0]["changes"] if c["measure"] == "typical")
    assert typical["interval"][0] < 1.5 < typical["interval"][1]
    assert typical["ratio"] == pytest.approx(typical["b"]["value"] / typical["a"]["value"])


@pytest.mark.parametrize("text", ["10", "0.1", "-5%", "nan%", "1,5%", ""])
def test_a_threshold_must_be_a_percentage(runs, text):
    error = diff(runs / "old", runs / "new", f"--fail-if-worse={text}").exception
    assert isinstance(error, InputError)
    assert "not a percentage" in str(error)


@pytest.mark.parametrize("group", [[], ["model"]])
def test_the_help_cuts_no_summary(group):
    commands = CliRunner().invoke(main.app, [*group, "--help"]).stdout.partition("Commands:")[2]
    assert commands.rstrip().endswith(".")
    assert "..." not in commands


def test_the_headline_tells_reads_from_writes(runs):
    found = diff_runs(runs / "old", runs / "slow")
    for change in found.changes:
        change.scenario = of_reads(change.scenario)
    said = in_words(found).headline[0]
    assert re.search(r"typical wait of reads from [^;]* when the leader crashes", said)
