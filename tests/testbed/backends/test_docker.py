"""What is particular to containers and the switch. The rest is in test_conformance.py."""

import gc
import io
import itertools
import json
import os
import re
import shutil
import socket
import subprocess

import psutil
import pytest

from raftlab_records import RaftlabError
from raftlab_records.formats.rows import Write
from raftlab_records.formats.run import Run
from raftlab_testbed.backends.docker import engine
from raftlab_testbed.backends.docker.image import ensure_image
from raftlab_testbed.drivers.pysyncobj import PySyncObjDriver
from raftlab_testbed.network.base import Shape
from raftlab_testbed.runner.campaign import load_campaign
from tests.docker_engine import BASE_IMAGE, compose_v2
from tests.support import raftlab, wait_until
from tests.testbed.experiments import (
    await_writes,
    live_cluster,
    measure,
    reaches,
    round_trips,
    running,
    write_experiment,
)

pytestmark = pytest.mark.slow

DOCKER = {"backend": "docker"}


def service(docker_engine, name):
    label = f"com.docker.compose.service={name}"
    (container,) = docker_engine.client.containers.list(filters={"label": label})
    return container


def inventory(docker_engine):
    client = docker_engine.client
    kinds = (client.api.containers(all=True), client.api.networks())
    return {item["Id"] for kind in kinds for item in kind} | {v.name for v in client.volumes.list()}


def test_every_packet_between_replicas_crosses_the_bridge(tmp_path, docker_engine):
    with live_cluster(tmp_path, cluster=DOCKER, docker=docker_engine.table) as cluster:
        switch, replica = service(docker_engine, "switch"), service(docker_engine, "r1")

        def ofctl(command):
            code, output = switch.exec_run(["ovs-ofctl", "--no-names", command, "raft"])
            assert code == 0, output
            return output.decode()

        def between_replicas():
            flows = re.findall(r"n_packets=(\d+).*in_port=\d,dl_dst=\S*:0\d ", ofctl("dump-flows"))
            return sum(map(int, flows))

        before = between_replicas()
        cluster.start_workload("steady", 200)
        cluster.await_client("workload_finished")
        wait_until(lambda: between_replicas() > before + 200 * 4, "the counters to rise")

        adding = "from raftlab_testbed.network.bridge import _port, _run\n"
        adding += "_run('ovs-vsctl', *_port('absent', 150))"
        assert b"RaftlabError: ovs-vsctl failed" in switch.exec_run(["python", "-c", adding]).output

        status = replica.exec_run(["cat", "/proc/self/status"]).output.decode()
        assert re.search(r"CapBnd:\s+0+\n", status)
        assert re.search(r"Uid:\s+65534", status)
        assert not switch.attrs["HostConfig"]["Privileged"]

        delays = {"r1": {"r2": 3}, "r2": {"r1": 3}, "client": {}}
        cluster.network.shape(Shape(delays, jitter_ms=3, reorder=True, seed="1"))
        wait_until(lambda: min(round_trips(cluster, "r1", "r2", 20)) < 5, "a trip cut by jitter")
        wait_until(lambda: max(round_trips(cluster, "r1", "r2", 20)) > 8, "a trip with more delay")
        # Little loss, since several losses in a row would outlast the probe's patience.
        cluster.network.shape(Shape(delays, loss=0.03, seed="1"))
        wait_until(lambda: max(round_trips(cluster, "r1", "r2", 10)) > 200, "a retransmission", 20)
        cluster.network.shape(Shape(delays))

        cluster.network.cut([("r1", "r2")])
        assert re.search(r"in_port=1,dl_dst=\S*:02 actions=drop", ofctl("dump-flows"))
        ofctl("del-flows")
        pairs = list(itertools.permutations(cluster.point.replicas, 2))
        wait_until(lambda: not any(reaches(cluster, *pair) for pair in pairs), "silence")


def test_power_cycles_leave_no_descriptor_open(tmp_path, docker_engine):
    experiment = {"cluster": {"backend": "docker"}, "docker": docker_engine.table}
    counts = []
    with live_cluster(tmp_path, **experiment) as cluster:
        gc.disable()  # which would close them, some time
        try:
            for _ in range(5):
                cluster.members["r3"].fail("hardware")
                cluster.members["r3"].restart("hardware")
                counts.append(psutil.Process().num_fds())
        finally:
            gc.enable()
    assert counts[-1] <= counts[1]


def test_pausing_each_replica_in_turn_leaves_no_descriptor_open(tmp_path, docker_engine):
    experiment = {"cluster": {"backend": "docker"}, "docker": docker_engine.table}
    counts = []
    with live_cluster(tmp_path, **experiment) as cluster:
        for member in cluster.members.values():
            member.fail("pause")
            member.thaw()
            counts.append(psutil.Process().num_fds())
    assert counts[-1] <= counts[0]


def test_two_runs_do_not_collide_and_clean_removes_only_the_killed_one(tmp_path, docker_engine):
    bystander = docker_engine.client.containers.create(BASE_IMAGE, "true", network_mode="none")
    others = inventory(docker_engine)
    workload = {"writes": 10**6}
    file = write_experiment(tmp_path, cluster=DOCKER, workload=workload, docker=docker_engine.table)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with running(file, tmp_path / "a", env=environment) as survivor:
        await_writes(survivor, tmp_path / "a")
        with_survivor = inventory(docker_engine)
        with running(file, tmp_path / "b", env=environment) as victim:
            await_writes(victim, tmp_path / "b")
        assert inventory(docker_engine) > with_survivor

        removed = json.loads(raftlab("clean", "--json", env=environment).stdout)["removed"]
        assert sum(thing.startswith("container") for thing in removed) == 5
        assert inventory(docker_engine) == with_survivor

        def written():
            return sum(write.outcome == "ok" for write in Run.open(tmp_path / "a").rows(Write))

        before = written()
        wait_until(lambda: written() > before + 20, "the other run to go on")
        survivor.terminate()
        assert survivor.wait(60) == 130
    assert inventory(docker_engine) == others
    bystander.remove()


def test_a_written_project_comes_up_by_hand_and_repairs_itself(tmp_path, docker_engine):
    file = write_experiment(tmp_path, cluster=DOCKER, docker=docker_engine.table)
    project = tmp_path / "by hand"
    raftlab("compose", file, "--out", project)
    secrets = {"RAFTLAB_TOKEN": "a", "RAFTLAB_PEER_PASSWORD": "b"}

    def compose(*arguments):
        command = [*engine.find_compose()[0], *arguments]
        done = subprocess.run(command, cwd=project, env=os.environ | secrets, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()

    compose("build")
    try:
        compose("up", "-d")
        client, replica = service(docker_engine, "client"), service(docker_engine, "r1")
        wait_until(lambda: re.search(rb"r\d leads", client.logs()), "a leader")
        wait_until(lambda: b",ready," in replica.logs(), "the watchdog")
        replica.exec_run(["sh", "-c", "kill -KILL $(cat /tmp/raftlab/replica.pid)"])
        wait_until(lambda: b",repaired,process," in replica.logs(), "the repair")
    finally:
        compose("down", "--volumes", "--timeout", "0")


@pytest.mark.parametrize("major", [1, 2])
def test_both_generations_of_compose(tmp_path, docker_engine, major):
    tools = tmp_path / "bin"
    tools.mkdir()
    if major == 2:
        (tmp_path / "cli-plugins").mkdir()
        (tmp_path / "cli-plugins" / "docker-compose").symlink_to(compose_v2())
        (tools / "docker").symlink_to(shutil.which("docker"))
    else:
        (tools / "docker-compose").symlink_to(shutil.which("docker-compose"))
    workload = {"writes": 5}
    file = write_experiment(tmp_path, cluster=DOCKER, workload=workload, docker=docker_engine.table)
    environment = os.environ | {"PATH": str(tools), "DOCKER_CONFIG": str(tmp_path)}
    raftlab("run", file, "--out", tmp_path / "run", "--measure-only", env=environment)
    assert Run.open(tmp_path / "run").manifest.versions["compose"].startswith(f"{major}.")


def test_no_engine(tmp_path):
    file = write_experiment(tmp_path, cluster=DOCKER)
    environment = os.environ | {"DOCKER_HOST": f"unix://{tmp_path}/none"}
    message = raftlab("run", file, cwd=tmp_path, env=environment, expect=1).stderr
    assert "no Docker engine answers" in message
    assert not (tmp_path / "runs").exists()
    checks = json.loads(raftlab("doctor", "--json", env=environment).stdout)["checks"]
    found = {check["name"]: check["ok"] for check in checks}
    assert (found["backend local"], found["backend docker"]) == (True, False)


def test_no_permission(tmp_path):
    with socket.socket(socket.AF_UNIX) as locked:
        locked.bind(str(tmp_path / "s"))
        (tmp_path / "s").chmod(0)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            with pytest.raises(RaftlabError, match=r"no permission.*docker group"):
                engine.connect(f"unix://{tmp_path}/s")
        finally:
            os.seteuid(user)


def test_no_image(tmp_path, docker_engine):
    file = write_experiment(tmp_path, cluster=DOCKER, docker={"image": "absent"})
    assert "has no image absent" in raftlab("run", file, cwd=tmp_path, expect=1).stderr
    # A registry on the engine's own loopback, where nothing listens.
    file = write_experiment(tmp_path, cluster=DOCKER, docker={"base_image": "127.0.0.1:1/absent"})
    assert "Set docker.base_image" in raftlab("run", file, cwd=tmp_path, expect=1).stderr


def image_for(docker_engine, table):
    point = load_campaign({"cluster": DOCKER, "docker": table}).points[0]
    return ensure_image(docker_engine.client, point, lambda *_: None)


def test_a_named_image_gets_this_versions_code_and_files(tmp_path, docker_engine, monkeypatch):
    client, current = docker_engine.client, image_for(docker_engine, docker_engine.table)
    assert image_for(docker_engine, {"image": current}) == current

    # Like an older version: no label, a daemon that we cannot talk to, and a module that is gone.
    older = f"""FROM {current}
        LABEL raftlab.code=""
        RUN cd /opt/raftlab/lib && touch the_users_own.py raftlab_testbed/gone.py && \\
            echo 'raise SystemExit("an older protocol")' > raftlab_testbed/host/container.py
    """
    before, _ = client.images.build(fileobj=io.BytesIO(older.encode()), tag="older", rm=True)
    (tmp_path / "tool").write_text("#!/bin/sh\nls /opt/raftlab/lib /opt/raftlab/lib/*/gone.py\n")
    (tmp_path / "tool").chmod(0o700)
    monkeypatch.setattr(PySyncObjDriver, "image_files", lambda _: {"tool": tmp_path / "tool"})
    run = measure(tmp_path, cluster=DOCKER, workload={"writes": 5}, docker={"image": "older"})
    assert run.cases[0].verdict == "valid"
    assert run.manifest.versions["image"] == "older"
    assert client.images.get("older").id == before.id
    command = ["sh", "-c", "/opt/raftlab/cache/raftlab/tool || true"]
    layer = run.manifest.versions["image layer"]
    listed = client.containers.run(layer, command, user=65534, network_mode="none", remove=True)
    assert b"the_users_own.py" in listed
    assert b"gone.py" not in listed

    def offline(_):
        raise RaftlabError("cannot fetch the tool")

    monkeypatch.setattr(PySyncObjDriver, "image_files", offline)
    assert image_for(docker_engine, {"image": "older"}) not in ("older", layer)


def test_an_image_that_cannot_run_the_switch(tmp_path, docker_engine):
    before = inventory(docker_engine)
    file = write_experiment(tmp_path, cluster=DOCKER, docker={"image": BASE_IMAGE})
    message = raftlab("run", file, cwd=tmp_path, expect=1).stderr
    assert f"{BASE_IMAGE} cannot run this version of raftlab, which needs python" in message
    assert inventory(docker_engine) == before
