import signal

import pytest

from tests import docker_engine as engines
from tests import ssh_lab as labs
from tests.support import require


@pytest.fixture(scope="session", autouse=True)
def signals_reach_children():
    """A child inherits ignored signals, as under nohup. It does not inherit handlers."""
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(scope="session")
def docker_engine():
    require(engines.available(), engines.REMEDY)
    with engines.private_engine() as engine:
        yield engine


@pytest.fixture(scope="session")
def ssh_lab():
    require(labs.available(), labs.REMEDY)
    with labs.lab() as lab:
        yield lab
