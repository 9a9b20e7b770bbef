import itertools

import pytest

from tests.fitting.calibration.recording import Recording


@pytest.fixture
def record(tmp_path):
    numbers = itertools.count(1)
    return lambda **setup: Recording(tmp_path / f"run{next(numbers)}", **setup)
