"""A driver's own files on remote hosts, and what a driver's addressing asks of the hosts."""

import os
import subprocess
import sys

import pytest

from raftlab_records import InputError, RaftlabError
from raftlab_testbed.backends.ssh import bootstrap
from raftlab_testbed.backends.ssh.backend import SshBackend
from raftlab_testbed.backends.ssh.driver_files import DriverFiles
from raftlab_testbed.drivers import registry
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver
from raftlab_testbed.runner.campaign import load_campaign
from tests.testbed.experiments import live_cluster

DRIVER = """
import subprocess
from pathlib import Path
from raftlab_records.files import cache_folder
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver

class Shipping(PySyncObjDriver):
    def host_files(self):
        here = Path(__file__).parent
        return {"tool/bin/say": here / "say", "tool/lib/" + "é" * 90: here / "data"}

    def launch(self, site):
        subprocess.run([cache_folder() / "tool/bin/say"], check=True)
        return super().launch(site)
"""


@pytest.mark.slow
def test_a_drivers_files_reach_each_replica_and_go_or_stay(tmp_path, ssh_lab, monkeypatch):
    (tmp_path / "shipping.py").write_text(DRIVER)
    (tmp_path / "data").write_bytes(os.urandom(700_001))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(registry._built_in(), "shipping", "shipping:Shipping")
    base = tmp_path.name
    homes = [ssh_lab.home(name) for name in ssh_lab.names]
    for home in homes:
        (home / base).mkdir()
        os.chown(home / base, home.stat().st_uid, -1)

    def heard(word, keep):
        (tmp_path / "say").write_text(f"#!/bin/sh\necho {word} > ~/said\n")
        (tmp_path / "say").chmod(0o700)
        cluster = {"backend": "ssh", "raft": "shipping"}
        table = ssh_lab.table(folder=base, keep=keep)
        with live_cluster(tmp_path, cluster=cluster, ssh=table):
            (data, *_) = homes[0].glob(f"{base}/**/tool/lib/*")
            assert data.read_bytes() == (tmp_path / "data").read_bytes()
            assert not data.stat().st_mode & 0o111
            assert not list(homes[-1].glob(f"{base}/**/tool"))
        return {(home / "said").read_text().strip() for home in homes[:3]}

    assert heard("one", keep=False) == {"one"}
    assert not list(ssh_lab.folder.glob(f"*/home/{base}/*"))
    assert heard("two", keep=True) == {"two"}
    assert heard("new", keep=True) == {"new"}
    assert len(list(homes[0].glob(f"{base}/raftlab-files-*"))) == 2


def test_a_stream_that_breaks_between_two_files_installs_nothing(tmp_path):
    (tmp_path / "file").write_text("x")
    stream = b"".join(DriverFiles({"a": tmp_path / "file", "b": tmp_path / "file"}).tar())
    command = [sys.executable, bootstrap.__file__, "", "receive", tmp_path / "d", tmp_path / "c"]
    done = subprocess.run([*command, "2"], input=stream[: len(stream) // 3], capture_output=True)
    assert b"only 1 of the driver's 2 files" in done.stderr
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize(("name", "cause"), [("../up", "outside"), ("absent", "cannot read")])
def test_a_file_that_cannot_be_shipped_is_named(tmp_path, name, cause):
    with pytest.raises(RaftlabError, match=f"{name}.*{cause}"):
        DriverFiles({name: tmp_path / name})


def test_relays_that_go_by_source_address_need_an_address_for_each_replica(monkeypatch):
    def check(hosts, **more):
        ssh = {"hosts": hosts, "client": "a"}
        point = load_campaign({"cluster": {"backend": "ssh"}, "ssh": ssh, **more}).points[0]
        SshBackend().check(point)

    cut = {"faults": [{"kind": "partition", "target": "r1"}]}
    check(["a", "b", "a"], **cut)
    monkeypatch.setattr(PySyncObjDriver, "peer_addressing", "source-address", raising=False)
    check(["a", "b", "a"])
    check(["a", "b", {"host": "a", "address": "127.0.0.2"}], **cut)
    for hosts in (["a", "b", "a"], ["a", "b", "root@a"]):
        with pytest.raises(InputError, match=r"hosts\[3\]: r1 and r3 are both on a\."):
            check(hosts, **cut)
