"""The real client's host, channel and recorder, with a server that only answers for a cluster."""

import contextlib
import subprocess
import sys

import psutil

from raftlab_records import Write
from raftlab_records.formats.tables import TableWriter
from raftlab_testbed.backends.base import Deployment
from raftlab_testbed.backends.child import Child
from raftlab_testbed.backends.host import Host
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.drivers.base import TOKEN_VARIABLE
from raftlab_testbed.experiment.configuration import client_configuration
from raftlab_testbed.experiment.point import CLIENT
from raftlab_testbed.runner.campaign import load_campaign
from tests.testbed.host import answering_server


@contextlib.contextmanager
def client_rig(folder, raft, **workload):
    """Yields a cluster that can only be written to, and the process of its client's host."""
    point = load_campaign({"cluster": {"raft": raft}, "workload": workload}).points[0]
    command = [sys.executable, answering_server.__file__, raft]
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        address = f"127.0.0.1:{int(server.stdout.readline())}"
        table = stack.enter_context(contextlib.closing(TableWriter(folder / "writes.csv", Write)))
        child = Child("raftlab_testbed.host", "client-rig", folder / "client.log")
        host = stack.enter_context(contextlib.closing(Host(CLIENT, "127.0.0.1", child)))
        recorder = CaseRecorder(point.name, {Write: table}, folder)
        recorder.listen_to(host)
        host.call("set_secrets", secrets={TOKEN_VARIABLE: "0" * 48})
        host.call("configure_client", **client_configuration(point, lambda *_: address))
        members = dict.fromkeys(point.replicas)
        deployment = Deployment({CLIENT: host}, None, external_members=members)
        yield LiveCluster(point, deployment, recorder, folder), psutil.Process(child._process.pid)
