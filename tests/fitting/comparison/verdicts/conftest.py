"""A generated run, and predictions that are given instead of solved."""

import importlib

import numpy as np
import pytest

from benchmarks.analysis.generated_run import generate_run
from raftlab_fitting.forecast.waits import Forecast
from raftlab_fitting.results import InService
from raftlab_model.calibrated.samples import Prediction


@pytest.fixture(autouse=True)
def predictions(monkeypatch):
    """Writes of 20 ms, outages of 30 ms, and a tenth of the time down."""

    def forecast(question):
        if question.failures and question.failures.schedule == "poisson":
            found = Forecast(unavailability=0.1, unavailability_draws=[0.099, 0.101])
        else:
            samples = np.linspace(0.99, 1.01, 5000) * (30 if question.failures else 20)
            found = Forecast(distribution=Prediction(samples, [samples, samples], "given"))
        unasked = Forecast(why_unsupported="it was not asked")
        return {"calibrated": found, "analytic": unasked, "paper": unasked}

    module = importlib.import_module("raftlab_fitting.comparison.compare")
    monkeypatch.setattr(module, "forecast", forecast)
    in_service = {
        model: InService(unavailability=share, unavailability_interval=(0.9 * share, 1.1 * share))
        for model, share in {"calibrated": 1e-6, "analytic": 1.5e-6, "paper": 2e-6}.items()
    }
    monkeypatch.setattr(module, "long_run", lambda _: in_service)


@pytest.fixture
def run(tmp_path):
    return generate_run(tmp_path / "run", writes=300, trials=12)
