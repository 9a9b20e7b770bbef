"""Running small experiments from tests."""

import contextlib
import subprocess

import psutil
import tomli_w

from raftlab import run_experiment
from raftlab_records import RaftlabError
from raftlab_records.formats.rows import TABLES, Write
from raftlab_records.formats.run import Run
from raftlab_records.formats.tables import TableWriter
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.registry import backend_named
from raftlab_testbed.cluster.live import LiveCluster
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.runner.campaign import load_campaign
from raftlab_testbed.runner.run import prepare
from tests.support import raftlab_command, wait_until


def measure(folder, **experiment):
    return run_experiment(experiment, folder / "run")


def write_experiment(folder, **experiment):
    path = folder / "experiment.toml"
    path.write_text(tomli_w.dumps(experiment))
    return path


def has_writes(out):
    return (out / "writes.csv").exists() and any(Run.open(out).rows(Write))


@contextlib.contextmanager
def running(file, out, *flags, **options):
    """The real command in a session of its own, killed at the end if it still runs."""
    command = raftlab_command("run", file, "--out", out, "--measure-only", *flags)
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    ) as runner:
        try:
            yield runner
        finally:
            runner.kill()


def await_writes(runner, out):
    wait_until(lambda: runner.poll() is not None or has_writes(out), "the first writes", 240)
    assert runner.poll() is None, runner.stderr.read()


def alive(processes):
    def lives(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(lives, processes))


@contextlib.contextmanager
def live_cluster(folder, start=True, **experiment):
    """A started cluster, to be commanded directly."""
    point = load_campaign(experiment).points[0]
    backend = backend_named(point.settings.cluster.backend)
    prepare(point, lambda *_: None)
    with contextlib.ExitStack() as stack:
        tables = {
            row: stack.enter_context(contextlib.closing(TableWriter(folder / file, row)))
            for row, file in TABLES.items()
        }
        claim = Claim()
        stack.callback(claim.release)
        recorder = CaseRecorder(point.name, tables, folder)
        cluster = LiveCluster(
            point, stack.enter_context(backend.deploy(point, claim, folder)), recorder, folder
        )
        if start:
            cluster.start()
        yield cluster


def round_trips(cluster, source, target, count=5, seconds=15):
    address = cluster.network.route(source, target, "echo")
    return cluster.hosts[source].call("round_trips", address=address, count=count, seconds=seconds)


def reaches(cluster, source, target):
    try:
        return bool(round_trips(cluster, source, target, count=1, seconds=0.5))
    except RaftlabError:
        return False
