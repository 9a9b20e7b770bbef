"""Costs that were measured under software emulation are never a real machine's."""

import pytest

from raftlab_fitting.calibration.calibrate import fit_run
from raftlab_fitting.comparison.compare import compare
from raftlab_records import InputError
from tests.support import raftlab


def on_guests(record, accelerator):
    return record(backend="vm", accelerator=accelerator).links([10] * 9).writes([20] * 40).saved()


@pytest.mark.parametrize(
    "command",
    [
        ["plan", "--deadline", "5s"],
        ["predict", "examples/failover.toml"],
        ["model", "availability"],
    ],
)
def test_no_prediction_takes_them(record, tmp_path, command):
    fit_run(on_guests(record, "tcg")).save(file := tmp_path / "emulated.toml")
    refusal = raftlab(*command, "--params", file, expect=2).stderr
    assert "under software emulation" in " ".join(refusal.split())


def test_they_are_compared_with_emulated_runs_alone_and_never_pooled(record):
    emulated, real = on_guests(record, "tcg"), on_guests(record, "kvm")
    real.manifest.name = "another"
    own = compare(emulated, fit_run(emulated).parameters)
    assert own.cases and not own.availability
    assert compare(real, fit_run(real).parameters).availability
    with pytest.raises(InputError, match="under software emulation"):
        compare(real, fit_run(emulated).parameters)
    with pytest.raises(InputError, match="cannot be pooled"):
        fit_run([emulated, real])
