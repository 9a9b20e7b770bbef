import pytest

from raftlab_fitting.planning import sensitivity


@pytest.fixture
def no_effects(monkeypatch):
    """Spares a plan the doubling of each parameter."""
    monkeypatch.setattr(sensitivity, "changes", lambda design: [sensitivity.Change("", design)])


@pytest.fixture
def two_cores(monkeypatch):
    """As the machine of the calibrations that ship."""
    monkeypatch.setattr("raftlab_fitting.forecast.setups.usable_cores", lambda: 2)
