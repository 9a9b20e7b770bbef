import base64
import csv
import json
import re
import shutil
import statistics
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.analysis.generated_run import SCENARIO, generate_run
from raftlab import wording
from raftlab.main import app
from raftlab.plots.chart import ChartFolder
from raftlab.plots.distributions import cdf_chart, write_tail
from raftlab.plots.style import styled
from raftlab.plots.timeline import _thinned
from raftlab.report.page import write_report
from raftlab.terminal.comparison import print_summary
from raftlab_fitting.results import PHASES, Comparison
from raftlab_records.errors import InputError
from raftlab_records.formats.rows import STEADY, TABLES, Fault, Repair, Write
from tests.cli.report.pages import HOSTILE, text_of
from tests.support import raftlab

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:Constructing a Categorical")]


def append(run, *rows):
    for row in rows:
        with closing(run.writer(type(row))) as table:
            table.append(row)


def test_the_findings_come_first_and_state_the_rows(reported):
    page = reported.path / "report.html"
    findings = text_of(page, "findings")
    assert page.read_text().index('id="findings"') < page.read_text().index("<img")
    writes = list(reported.rows(Write))
    assert f"Valid: no acknowledged write was lost. All {len(writes):,} were" in findings
    assert "2 cases with 24 faults" in findings
    assert f"Distrust the timings of {HOSTILE}" in findings
    own = [w.latency_ms for w in writes if (w.case, w.scenario) == ("3 replicas", STEADY)]
    stated = re.search(r"3 replicas: half of 300 writes within ([\d.]+) ms", findings)
    assert float(stated[1]) == pytest.approx(statistics.median(own), abs=0.06)
    longest = max(r.longest_wait_ms for r in reported.rows(Repair) if r.case == "3 replicas")
    assert f"the longest of 12 trials {longest:.0f} ms" in findings
    assert f"No row of {HOSTILE} went into the parameters" in findings
    assert "2 in-sample scenarios" in findings


def test_downtime_names_what_it_assumes(reported):
    findings = text_of(reported.path / "report.html", "findings")
    entries = Comparison.load(reported.path / "comparison.json").availability
    entry = next(e for e in entries if e.watchdog)
    share, (low, high) = entry.unavailability["calibrated"], entry.intervals["calibrated"]
    assert low <= share <= high and low < high
    assert all(value == float(f"{value:.3g}") for value in (low, share, high))
    assert f"3 replicas: {wording.downtime_range(share, (low, high))} with the watchdog" in findings
    assert "the time between a host's failures (183 d)" in findings


def test_each_figure_is_in_the_page_and_the_folder_as_svg_pdf_and_csv(reported):
    source = (reported.path / "report.html").read_text()
    downloads = re.findall(r'href="data:[^"]*base64,([^"]*)" download="([^"]*)"', source)
    assert len(downloads) == 3 * source.count("<img ") == 3 * 2 * 6
    for content, name in downloads:
        assert base64.b64decode(content) == (reported.path / "figures" / name).read_bytes()
        start = {"csv": b"", "pdf": b"%PDF", "svg": b"<?xml"}[name[-3:]]
        assert base64.b64decode(content).startswith(start)


def test_a_flag_is_told_once_and_no_backtick_shows(copied):
    flag = "The host was starved of CPU: the hypervisor withheld 11% of it. Run `raftlab doctor`."
    copied.manifest.cases[1].flags[:] = [flag]
    for case in copied.manifest.cases:  # as the runner stores it
        case.verdict_reason = case.verdict_explanation
    copied.save_manifest()
    (copied.path / "comparison.json").unlink()
    text = text_of(write_report(copied))
    assert text.count("the hypervisor withheld 11% of it") == 1
    assert "That is because of the lack of CPU." in text and "The lack of CPU could explain" in text
    assert text.count("A kill is not a power cut") == 1
    assert "`" not in text and "flag could" not in text


def test_the_timeline_marks_every_fault_election_and_repair(reported):
    with (reported.path / "figures/3-replicas-timeline.csv").open() as file:
        rows = list(csv.DictReader(file))
    moments = {
        what: [1000 * float(row["time_s"]) for row in rows if row["what"] == what]
        for what in ("fault", "elected", "repaired")
    }
    repairs = [r for r in reported.rows(Repair) if r.case == "3 replicas"]
    assert moments == {
        "fault": pytest.approx([r.at_ms for r in repairs], abs=0.1),
        "elected": pytest.approx([r.at_ms + r.election_ms for r in repairs], abs=0.1),
        "repaired": pytest.approx(
            [r.at_ms + r.detect_ms + r.restart_ms + r.rejoin_ms for r in repairs], abs=0.1
        ),
    }


def test_the_terminal_table(reported, capsys):
    comparison = Comparison.load(reported.path / "comparison.json")
    print_summary(comparison, reported)
    printed = capsys.readouterr().out
    measured = comparison.cases[0].quantiles_ms["measured"]
    assert "{p50:.1f}/{p90:.1f}/{p99:.1f}".format(**measured) in printed
    for part in ("3 replicas: 3 × ", "held-out scenarios", "flagged: Link", "Next: "):
        assert part in printed
    assert "\x1b" not in printed and "rejoin" not in printed
    assert "a year" not in printed
    print_summary(comparison, reported, downtime=True)
    asked = " ".join(capsys.readouterr().out.split())
    assert re.search(r"down for \d+ min \(\d+ to \d+ min\) a year, at assumed failure rates", asked)
    print_summary(comparison, reported, details=True)
    in_detail = capsys.readouterr().out
    assert all(part in in_detail for part in ("the paper's model", "rejoin", " nines"))
    assert max(map(len, (printed + in_detail).splitlines())) <= 100


def test_run_has_an_assumed_downtime_only_in_its_json_and_when_asked(copied, monkeypatch, tmp_path):
    monkeypatch.setattr("raftlab.commands.run.measure", lambda *_: copied)
    monkeypatch.setattr("raftlab.report.page.write_report", lambda *_, **__: copied.path)
    (tmp_path / "e.toml").write_text("[cluster]\nreplicas = 3")

    def printed(*flags):
        command = ["run", str(tmp_path / "e.toml"), *flags]
        return CliRunner().invoke(app, command, catch_exceptions=False).stdout

    assert ("a year" in printed(), "a year" in printed("--downtime")) == (False, True)
    entry = json.loads(printed("--json"))["availability"][0]
    low, high = entry["intervals"]["calibrated"]
    assert low <= entry["unavailability"]["calibrated"] <= high
    assert "hardware_mttf" in entry["assumed"]


def test_runs_laid_over_each_other(copied, tmp_path):
    after = shutil.copytree(copied.path, tmp_path / "other/copy")
    page = tmp_path / "both.html"
    done = raftlab("report", copied.path, after, "--out", page, "--case", HOSTILE, "--json")
    assert json.loads(done.stdout) == {"report": str(page)}
    assert f"other/copy: {HOSTILE} 300" in text_of(page, "side-by-side")
    assert "This case is not drawn" in text_of(page, "case-1")
    with (tmp_path / "figures/both-side-by-side-steady-cdf.csv").open() as file:
        assert len({row["case"] for row in csv.DictReader(file)}) == 2
    for file in (tmp_path / "figures").glob("*.csv"):
        assert not re.search(r'(^|,)"?[=+@]', file.read_text(), re.MULTILINE), file


def test_a_report_of_two_runs_leads_with_their_diff(tmp_path):
    runs = [
        generate_run(tmp_path / name, writes=200, trials=40, cases=(("c", 3),)) for name in "ab"
    ]
    table = runs[1].table_path(Write)
    slow = [replace(w, latency_ms=9 * w.latency_ms) for w in runs[1].rows(Write)]
    table.unlink()
    append(runs[1], *slow)
    said = raftlab("diff", runs[0].path, runs[1].path).stdout
    headline = " ".join(said[said.index("B is worse than A") :].split())
    findings = text_of(write_report(*runs), "findings")
    assert findings.index(headline) < findings.index("What was run")

    runs[1].cases[0].verdict = "invalid"
    runs[1].save_manifest()
    assert "These runs cannot be compared" in text_of(write_report(*runs), "findings")


def test_an_interrupted_run_hides_nothing(tmp_path):
    run = generate_run(tmp_path / "run", writes=50, trials=3)
    case = run.manifest.cases[0]
    write, fault, repair = (list(run.rows(row))[-1] for row in (Write, Fault, Repair))
    stuck = replace(repair, trial=4, at_ms=write.due_ms, restart_ms=9e3, rejoin_ms=None)
    append(
        run,
        replace(write, scenario=STEADY, outcome="failed"),
        *[replace(write, outcome="unknown", latency_ms=30_000.0)] * 2,
        *(replace(fault, trial=trial, at_ms=write.due_ms) for trial in (4, 5)),
        replace(stuck, outage_ms=9e3, censored=True, censored_phases="restart+outage"),
    )
    with run.table_path(Write).open("a") as file:
        file.write("3 replicas,steady,,9")
    run.manifest.cases.append(case.model_copy(update={"name": "later", "status": "pending"}))
    run.manifest.status, case.status, case.verdict = "interrupted", "incomplete", "unknown"
    run.save_manifest()

    page = write_report(run.path)
    findings = text_of(page, "findings")
    for part in (
        "Verdict unknown",
        "The run was interrupted. 0 of 2 cases finished",
        "later: not run",
        "1 failed, 2 unknown",
        "1 censored, 1 with no recovery recorded",
        "the longest of 4 trials at least 30 s",
    ):
        assert part in findings
    assert "Valid" not in findings
    assert re.search(rf"steady 50 1 0 .* {SCENARIO} \d+ 0 2 ", text_of(page, "case-1"))
    drawn = (run.path / "figures/3-replicas-timeline.csv").read_text()
    assert all(what in drawn for what in ("failed write", "unknown write", "not seen repaired"))


def test_recoveries_of_which_no_phase_was_seen_get_no_chart(tmp_path):
    run = generate_run(tmp_path / "run", writes=50, trials=3)
    unseen = dict.fromkeys(f"{phase}_ms" for phase in PHASES)
    repairs = [replace(row, **unseen) for row in run.rows(Repair)]
    run.table_path(Repair).unlink()
    append(run, *repairs)
    write_report(run)
    drawn = {file.stem for file in (run.path / "figures").iterdir()}
    assert "3-replicas-timeline" in drawn and "3-replicas-recovery" not in drawn


def test_an_invalid_run_without_faults(tmp_path):
    run = generate_run(tmp_path / "run", writes=50, trials=0)
    case = run.manifest.cases[0]
    case.verdict, case.verdict_reason = "invalid", "r2 lacks write 7"
    run.manifest.experiment["requirements"] = {"p99": "1ms"}
    findings = text_of(write_report(run), "findings")
    assert "misses its requirements. They are: p99 = 1ms. p99: 50 of 50" in findings
    assert "✕ Invalid" in findings.partition("What the client suffered")[0]
    assert "fitted on this run, so this shows a fit, not a prediction" in findings
    assert "3 replicas" not in findings
    assert "r2 lacks write 7" in findings
    assert "No fault was injected" in findings


def test_a_run_killed_before_its_first_row(tmp_path):
    run = generate_run(tmp_path / "run", writes=0, trials=0)
    for name in TABLES.values():
        (run.path / name).unlink()
    run.manifest.status = run.manifest.cases[0].status = "running"
    run.manifest.cases[0].verdict = "unknown"
    text = text_of(write_report(run))
    assert "is still going, or was killed" in text
    assert "No write was recorded" in text
    assert "nothing was measured yet" in text
    assert "downtime a year" not in text


def test_refusals(reported, tmp_path):
    with pytest.raises(InputError, match="given twice"):
        write_report(reported, reported.path)
    with pytest.raises(InputError, match="Did you mean '3 replicas'"):
        write_report(reported, cases=["3 replica"])
    with pytest.raises(InputError, match=r"ends in \.html"):
        write_report(reported, out=reported.path / "writes.csv")
    assert "not a run directory" in raftlab("report", tmp_path, expect=2).stderr


def test_saving_keeps_the_margins(reported, tmp_path):
    with styled():
        chart = cdf_chart(Comparison.load(reported.path / "comparison.json").cases[0])
        before = chart.figure.axes[0].get_position().bounds
        ChartFolder(tmp_path).save(chart, "steady")
    assert chart.figure.axes[0].get_position().bounds == before


def test_thinning_keeps_every_outlier():
    moments = np.arange(200_000.0)
    latencies = np.random.default_rng(1).uniform(10, 12, len(moments))
    latencies[[17, 150_001]] = 900, 1
    x, y = _thinned(moments, latencies, (0, len(moments)))
    assert len(x) < 2000
    assert {(17, 900), (150_001, 1)} <= set(zip(x, y, strict=True))


def test_a_write_without_acknowledgement_stays_in_the_tail():
    times, shares = write_tail(np.array([1.0, 2, 0.5, 3]), np.array([True, True, False, True]))
    assert dict(zip(times, shares, strict=True)) == {1: 0.75, 2: 0.5, 3: 0.25}


def test_nines_are_never_rounded_up():
    assert [wording.nines(u) for u in (1e-5, 1.05e-5, 0)] == ["5.0", "4.9", "–"]
