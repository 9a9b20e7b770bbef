import os
import shutil

import pytest

from raftlab_records import RaftlabError
from raftlab_testbed.disk.holder import check_kernel
from raftlab_testbed.drivers.ovsdb.driver import server_executable
from raftlab_testbed.drivers.registry import driver_reference, load_driver
from tests.support import require


@pytest.fixture(params=["local", "docker", "ssh"])
def on_backend(request):
    """Completes an experiment so that it runs on each backend in turn."""
    tables = {}
    if request.param == "docker":
        tables["docker"] = request.getfixturevalue("docker_engine").table
    elif request.param == "ssh":
        tables["ssh"] = request.getfixturevalue("ssh_lab").table(keep=True)

    def complete(cluster=None, **experiment):
        return {"cluster": {"backend": request.param, **(cluster or {})}, **experiment, **tables}

    complete.name = request.param
    return complete


@pytest.fixture
def etcd():
    require(shutil.which("etcd"), "apt install etcd-server")


def require_ovsdb():
    try:
        server_executable()
    except RaftlabError as error:
        require(False, str(error))


@pytest.fixture
def ovsdb():
    require_ovsdb()


@pytest.fixture(params=["pysyncobj", "etcd", "ovsdb"])
def raft(request, monkeypatch):
    """Each implementation in turn. RAFTLAB_TEST_ETCD names another etcd than that on the PATH."""
    if request.param == "etcd" and (binary := os.environ.get("RAFTLAB_TEST_ETCD")):
        driver = load_driver(driver_reference("etcd"))
        defaults = driver.defaults | {"driver": {"binary": binary}}
        monkeypatch.setattr(type(driver), "defaults", defaults)
    elif request.param != "pysyncobj":
        request.getfixturevalue(request.param)
    return request.param


@pytest.fixture
def held_syncs():
    try:
        check_kernel()
    except RaftlabError as error:
        require(False, str(error))
