import shutil

import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab.report.page import write_report
from raftlab_fitting.analysis import analyse
from raftlab_records.formats.run import Run
from tests.cli.report.pages import HOSTILE


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    """Two cases, the second held out and named like an attack; analysed and reported once."""
    path = tmp_path_factory.mktemp("report") / "before"
    run = generate_run(path, writes=300, trials=12, cases=[("3 replicas", 3), (HOSTILE, 3)])
    run.manifest.name = run.manifest.versions[HOSTILE] = HOSTILE
    run.manifest.cases[1].flags.append(f"Link {HOSTILE} is off.")
    run.save_manifest()
    analyse(run, cases=["3 replicas"])
    write_report(run)
    return run


@pytest.fixture
def copied(reported, tmp_path):
    """A copy whose times of modification are those of copying."""
    return Run.open(shutil.copytree(reported.path, tmp_path / "copy", copy_function=shutil.copy))
