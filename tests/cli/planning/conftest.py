import pytest

from raftlab_fitting.planning import sensitivity


@pytest.fixture
def no_effects(monkeypatch):
    """Spares a plan the doubling of each parameter."""
    monkeypatch.setattr(sensitivity, "changes", lambda design: [sensitivity.Change("", design)])
