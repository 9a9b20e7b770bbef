"""What `raftlab identify` prints."""

import pytest

from raftlab.terminal.rules import print_rules
from raftlab_records.formats.manifest import Manifest
from raftlab_records.formats.run import Run
from raftlab_testbed.runner.identify import identification


@pytest.mark.parametrize("verdict", ["valid", "unknown", "invalid"])
def test_a_valid_first_case_does_not_hide_how_the_sweep_ended(tmp_path, capsys, verdict):
    campaign = identification("pysyncobj", 9, None)
    points = sorted(campaign.points, key=lambda point: point.settings.workload.sweep)
    faults, sweep = cases = [point.new_case(f"case {n}") for n, point in enumerate(points)]
    faults.status = sweep.status = "complete"
    faults.verdict, sweep.verdict, sweep.verdict_reason = "valid", verdict, "r3 fell behind"
    manifest = Manifest(name="", started="", seed=0, experiment=campaign.source, cases=cases)
    print_rules(Run(tmp_path, manifest), [])
    printed = capsys.readouterr().out
    assert "Verdict: valid" in printed
    assert (f"sweep: {verdict}; r3 fell behind" in printed) == (verdict != "valid")
