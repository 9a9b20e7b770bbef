import pytest

from raftlab_fitting.planning import nearby, sensitivity


@pytest.fixture(autouse=True)
def no_nearby_goals(monkeypatch):
    """Spares `plan --out` the other goals of its page."""
    monkeypatch.setattr(nearby, "SECONDS_IN_ALL", 0)


@pytest.fixture
def no_effects(monkeypatch):
    """Spares a plan the doubling of each parameter."""
    monkeypatch.setattr(sensitivity, "changes", lambda design: [sensitivity.Change("", design)])


@pytest.fixture
def two_cores(monkeypatch):
    """As the machine of the calibrations that ship."""
    monkeypatch.setattr("raftlab_fitting.forecast.setups.usable_cores", lambda: 2)
