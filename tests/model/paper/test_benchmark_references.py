import numpy as np
import pytest

from benchmarks.paper.one_by_one import answer_times
from raftlab_model import PaperParameters, response_time

pytestmark = pytest.mark.slow


def test_two_sites_agree_with_the_independent_simulation():
    links = [[1.0 if (i < 3) == (j < 3) else 20.0 for j in range(5)] for i in range(5)]
    p, times = PaperParameters(link_delays=links, stages=5), np.arange(10, 300, 10)
    reference = np.array(answer_times(p, links, 2, 10_000, horizon=300))
    found = response_time(p, replicas=5, failures=2, times_ms=times, method="galerkin")
    assert found.values == pytest.approx((reference[:, None] <= times).mean(axis=0), abs=0.02)
