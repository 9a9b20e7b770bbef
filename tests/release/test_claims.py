"""`raftlab clean` removes what a killed run of the first release left, by its claim."""

import json
import os
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from raftlab_testbed.backends.docker import engine
from raftlab_testbed.common import processes
from tests.docker_engine import BASE_IMAGE
from tests.ssh_lab import PYTHON, UID
from tests.support import raftlab, wait_until

pytestmark = pytest.mark.slow

RUN_ID = "0123456789ab"


def clean(folder, *notes):
    claim = folder / "cache" / "raftlab" / "claims" / RUN_ID
    claim.parent.mkdir(parents=True)
    claim.write_text("".join(json.dumps(note) + "\n" for note in notes))
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    removed = json.loads(raftlab("clean", "--json", env=environment).stdout)["removed"]
    assert not claim.exists()
    return removed


def test_local_processes_and_folders(tmp_path):
    left, foreign = tmp_path / f"raftlab-{RUN_ID}-x", tmp_path / "raftlab-ba9876543210-x"
    left.mkdir()
    foreign.mkdir()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, env={"RAFTLAB_RUN": RUN_ID}) as orphan:
        clean(tmp_path, {"temporary": str(tmp_path)})
        assert orphan.wait(20) == -9
    assert (left.exists(), foreign.exists()) == (False, True)


def test_containers(tmp_path, docker_engine):
    address = engine.engine_address()
    with closing(engine.connect(address)) as client:
        labels = {"raftlab.run": RUN_ID}
        left = client.containers.create(BASE_IMAGE, "true", labels=labels, network_mode="none")
        assert clean(tmp_path, {"docker": address}) == [f"container {left.name}"]
        assert not client.containers.list(all=True, filters={"label": f"raftlab.run={RUN_ID}"})


def test_a_remote_host_whose_library_has_the_layout_of_the_first_release(tmp_path, ssh_lab):
    folder = ssh_lab.home("node1") / f"raftlab-{RUN_ID}-node1"
    library = folder / "raftlab-0123456789abcdef"
    shutil.copytree(Path(psutil.__file__).parent, library / "psutil")
    (library / "raftlab_testbed").mkdir()
    (library / "raftlab_testbed" / "__init__.py").touch()
    shutil.copy(processes.__file__, library / "raftlab_testbed" / "processes.py")
    subprocess.run(["chown", "-R", str(UID), folder], check=True)
    ssh = ["ssh", "-F", ssh_lab.config, "node1", f"RAFTLAB_RUN={RUN_ID} exec cat"]
    note = {"ssh": "node1", "config": str(ssh_lab.config), "python": PYTHON}
    with subprocess.Popen(ssh, stdin=subprocess.PIPE):
        wait_until(lambda: "cat" in [p.name() for p in ssh_lab.processes()], "the orphan")
        clean(tmp_path, note | {"library": str(library), "folder": str(folder)})
        wait_until(lambda: not ssh_lab.processes(), "the orphan to end")
    assert not folder.exists()
