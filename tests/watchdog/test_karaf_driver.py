"""The shipped Karaf experiment, with fewer trials, on both backends."""

import tomllib

import pytest
import tomli_w

from raftlab_records.formats.rows import Repair
from raftlab_records.formats.run import Run
from raftlab_records.formats.trace import repair_times
from tests.support import ROOT, raftlab

pytestmark = pytest.mark.slow


def example(folder, **tables):
    experiment = tomllib.loads((ROOT / "examples" / "karaf.toml").read_text())
    experiment["workload"]["writes"] = 20
    experiment["faults"][0]["repeat"], experiment["faults"][1]["repeat"] = 2, 1
    for name, table in tables.items():
        experiment[name] = experiment.get(name, {}) | table
    (folder / "karaf.toml").write_text(tomli_w.dumps(experiment))
    return folder / "karaf.toml"


@pytest.mark.usefixtures("java")
@pytest.mark.parametrize(("backend", "probe"), [("local", "ssh"), ("docker", "jolokia")])
def test_the_probes_bring_replicas_back(backend, probe, tmp_path, request):
    tables = {"cluster": {"backend": backend}, "driver": {"probe": probe}}
    if backend == "docker":
        tables["docker"] = request.getfixturevalue("docker_engine").table
    raftlab("run", example(tmp_path, **tables), "--out", tmp_path / "run", "--measure-only")

    run = Run.open(tmp_path / "run")
    assert run.manifest.verdict == "valid"
    kinds = ["bundle", "bundle", "process"]
    repairs = list(run.rows(Repair))
    assert [(row.kind, row.repaired_by, row.censored) for row in repairs] == [
        (kind, "watchdog", False) for kind in kinds
    ]
    assert not [flag for flag in run.cases[0].flags if "not injected" in flag]
    for replica in {row.replica for row in repairs}:
        injected = [row.kind for row in repairs if row.replica == replica]
        (trace,) = run.path.glob(f"logs/*/{replica}-trace.csv")
        traced = [row.kind for row in repair_times(trace) if not row.censored]
        assert traced[-len(injected) :] == injected  # a slow start may have needed a repair too


@pytest.mark.parametrize(
    ("options", "hint"), [({"probe": "jolokai"}, "'jolokia'"), ({"prob": "ssh"}, "'probe'")]
)
def test_a_wrong_option_is_refused_before_anything_starts(options, hint, tmp_path):
    done = raftlab("run", example(tmp_path, driver=options), "--out", tmp_path / "run", expect=2)
    assert f"Did you mean {hint}" in done.stderr and not (tmp_path / "run").exists()
