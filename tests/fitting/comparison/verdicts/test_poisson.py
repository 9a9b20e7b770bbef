"""The downtime of a run with Poisson faults, against the predicted one."""

from dataclasses import replace

import pytest

from benchmarks.analysis.generated_run import SCENARIO
from raftlab import analyse
from raftlab.report.page import write_report
from raftlab.terminal.comparison import print_summary
from raftlab_fitting import compare
from raftlab_records.formats.parameters import write_parameters
from raftlab_records.formats.rows import Write
from tests.fitting.comparison.verdicts.runs import PARAMETERS, STOLEN, rewrite


def poisson(run, writes):
    """A Poisson scenario from 10 to 20 s, with writes given as (due, latency, outcome)."""
    scenario = run.manifest.cases[0].scenarios[0]
    scenario.schedule, scenario.mttf_ms = "poisson", 1000.0
    scenario.start_ms, scenario.end_ms = 10_000.0, 20_000.0
    steady = [write for write in run.rows(Write) if write.scenario == "steady"]
    like = replace(steady[0], scenario=SCENARIO)
    rows = [replace(like, due_ms=due, latency_ms=ms, outcome=how) for due, ms, how in writes]
    rewrite(run, Write, steady + rows)
    return compare(run, PARAMETERS).cases[1]


def test_a_poisson_run_counts_late_and_failed_writes_once_and_within_its_time(run):
    late = [(9900.0, 300.0, "ok"), (12_000.0, 500.0, "ok"), (12_100.0, 100.0, "ok")]
    others = [(13_000.0, 80.0, "ok"), (14_000.0, 10.0, "failed"), (14_020.0, 10.0, "failed")]
    entry = poisson(run, [*late, *others, (19_900.0, 900.0, "ok"), (21_000.0, 900.0, "ok")])
    assert (entry.n, entry.unavailability["measured"]) == (5, pytest.approx(0.082))
    assert (entry.unavailability["calibrated"], entry.unavailability["paper"]) == (0.1, None)
    assert entry.unavailability_interval[0] < 0.082 < entry.unavailability_interval[1]
    assert entry.unavailability_band[0] < 0.1 < entry.unavailability_band[1]
    assert entry.models["calibrated"].verdict == "too few samples"
    run.manifest.cases[0].setup.retry = False  # its pause between failed writes is no uptime
    assert compare(run, PARAMETERS).cases[1].unavailability["measured"] == pytest.approx(0.083)


def test_a_poisson_runs_downtime_is_shown_with_its_intervals(run, capsys):
    poisson(run, [(10_000.0 + 1000 * n, 100.0, "ok") for n in range(10)])
    run.save_manifest()
    write_parameters(run.path / "parameters.toml", PARAMETERS)
    print_summary(analyse(run), run)
    measured, predicted = "10% (5.1 to 17%)", "10% (8.2 to 12%)"
    assert f"{measured} down {predicted} down" in " ".join(capsys.readouterr().out.split())
    page = " ".join(write_report(run).read_text().split())
    assert f"measured {measured}, simulator {predicted}." in page


def test_without_steady_writes_a_poisson_runs_own_say_what_is_late(run):
    poisson(run, [(11_000.0, 100.0, "ok"), (12_000.0, 150.0, "ok"), (13_000.0, 500.0, "ok")])
    rewrite(run, Write, (write for write in run.rows(Write) if write.scenario == SCENARIO))
    (entry,) = compare(run, PARAMETERS).cases
    assert (entry.n, entry.unavailability["measured"]) == (1, 0.05)


def test_a_poisson_run_that_is_down_throughout_disagrees(run):
    assert poisson(run, [(10_000.0, 9900.0, "ok")]).models["calibrated"].verdict == "disagrees"


def test_a_poisson_run_that_could_not_see_its_outages_cannot_tell(run):
    assert "No write was recorded" in poisson(run, []).models["calibrated"].reason
    for rate_per_s, verdict in ((13, "cannot tell"), (14, "too few samples")):
        run.manifest.cases[0].setup.rate_per_s = rate_per_s
        assert poisson(run, [(11_000.0, 500.0, "ok")]).models["calibrated"].verdict == verdict


def test_a_flag_excuses_only_so_much_downtime(run):
    def verdict(down_ms):
        writes = [(10_000.0 + 250 * n, down_ms, "ok") for n in range(40)]
        return poisson(run, writes).models["calibrated"].verdict

    assert verdict(100.0) == "disagrees"
    run.manifest.cases[0].flags = [STOLEN.format(SCENARIO).replace("20%", "60%")]
    assert (verdict(100.0), verdict(240.0)) == ("cannot tell", "disagrees")
    run.manifest.cases[0].flags = []
    run.manifest.cases[0].setup.rate_per_s = 4  # such writes can miss outages, but invent none
    assert verdict(240.0) == "disagrees"
