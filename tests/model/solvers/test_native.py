import subprocess
import sys

import pytest

from raftlab_model import response_time
from raftlab_model.solvers import native
from raftlab_model.solvers.kernels import order_markings

pytestmark = pytest.mark.slow


def test_a_later_run_does_not_load_the_compiler():
    response_time(replicas=3, failures=0, method="galerkin")
    script = (
        "import sys, raftlab_model;"
        "raftlab_model.response_time(replicas=3, failures=0, method='galerkin');"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_a_damaged_cache_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    native.Kernel(order_markings)
    (file,) = tmp_path.rglob("*.o")
    file.write_bytes(file.read_bytes()[:200])
    native.Kernel(order_markings)
    assert len(file.read_bytes()) > 200
