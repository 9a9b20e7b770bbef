"""Real guests, under software emulation. Longer series are in `make bench ONLY=power_cuts`."""

import json
import os
import re
import shutil
import signal
import socket

import psutil
import pytest

from raftlab_records import InputError, RaftlabError, Repair, Write
from raftlab_records.formats.manifest import PowerCuts
from raftlab_records.formats.rows import Link
from raftlab_records.formats.run import Run
from raftlab_records.progress import silent
from raftlab_testbed.backends.vm.image import ensure_image
from raftlab_testbed.backends.vm.requirements import QEMU, check_machine
from raftlab_testbed.cluster.recorder import CaseRecorder
from raftlab_testbed.host.host_service import HostService
from raftlab_testbed.host.log_tailer import LogTailer
from raftlab_testbed.runner.campaign import load_campaign
from raftlab_testbed.runner.run import prepare
from tests.guests import power_cuts, require_guests
from tests.support import raftlab, wait_until
from tests.testbed.experiments import alive, running, write_experiment

slow = pytest.mark.slow


@pytest.fixture
def private(tmp_path):
    """An environment with a temporary folder of its own, once the image is in the cache."""
    require_guests()
    prepare(load_campaign(power_cuts(1)).points[0], silent)
    (tmp_path / "tmp").mkdir()
    return os.environ | {"TMPDIR": str(tmp_path / "tmp")}


@slow
@pytest.mark.guests
@pytest.mark.timeout(1200)
def test_a_power_cut_takes_what_etcd_has_not_synced(tmp_path, private):
    experiment = power_cuts(1, driver={"unsafe_no_fsync": True})
    experiment["faults"].append({"kind": "process", "target": "follower"})
    with running(write_experiment(tmp_path, **experiment), tmp_path / "run", env=private) as runner:
        assert runner.wait(1100) == 1
    assert not list((tmp_path / "tmp").iterdir())
    run = Run.open(tmp_path / "run")
    (case,) = run.cases
    assert (case.status, case.verdict) == ("complete", "invalid"), case.verdict_reason
    assert case.setup.emulated and case.power_cuts == PowerCuts(single=3, of_all=1)
    cut_ms = min(row.at_ms for row in run.rows(Repair) if row.kind == "hardware")
    acknowledged = [write for write in run.rows(Write) if write.outcome == "ok"]
    before = [write.number for write in acknowledged if write.due_ms + write.latency_ms < cut_ms]
    first, last = map(int, re.search(r"writes (\d+) to (\d+)", case.verdict_reason).groups())
    assert first <= max(before) <= last
    assert "1 power cut of all replicas" in case.verdict_reason
    assert not any(row.censored for row in run.rows(Repair))
    # The injector has its own time taken off, which is at most 1 ms each way.
    assert min(link.rtt_ms for link in run.rows(Link) if link.source != "client") > 38

    raftlab("report", run.path)
    assert "Check that the system syncs" in (run.path / "report.html").read_text()

    (victim,) = (row.replica for row in run.rows(Repair) if row.kind == "process")
    (trace,) = run.path.glob(f"logs/*/{victim}-trace.csv")
    assert json.loads(raftlab("fit", trace, "--json").stdout)["kinds"]["process"]["n"] == 1
    for file in (trace, shutil.copy(trace, tmp_path / "copy.csv")):
        assert "emulation" in raftlab("fit", file, "--out", tmp_path / "p.toml", expect=2).stderr


@slow
@pytest.mark.guests
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_signal_leaves_no_guest_disk_or_device(tmp_path, private, number, code):
    def guests():
        assert runner.poll() is None, runner.stderr.read()
        children = alive(psutil.Process(runner.pid).children(recursive=True))
        found = [child for child in children if QEMU.startswith(name_of(child))]
        return len(found) == 3 and (found, children)

    devices = socket.if_nameindex()
    file = write_experiment(tmp_path, **power_cuts(1))
    with running(file, tmp_path / "run", env=private) as runner:
        qemus, processes = wait_until(guests, "three guests", 240)
        assert socket.if_nameindex() == devices
        assert all(namespace(each.pid) != namespace(os.getpid()) for each in qemus)
        assert len(list(tmp_path.glob("tmp/*/r?/disk"))) == 3
        os.killpg(runner.pid, number)
        assert runner.wait(60) == code
        assert "Traceback" not in runner.stderr.read()
    wait_until(lambda: not alive(processes), "every process to end")
    if number == signal.SIGKILL:
        raftlab("clean")
    assert not list((tmp_path / "tmp").iterdir())


def name_of(process):
    try:
        return process.name()
    except psutil.NoSuchProcess:
        return "gone"


def namespace(pid):
    return os.readlink(f"/proc/{pid}/ns/net")


@slow
def test_an_image_that_does_not_build_says_why_and_leaves_nothing(tmp_path, monkeypatch):
    require_guests()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RaftlabError, match=r"(?s)image did not build.*vm\.mirror"):
        ensure_image([], f"file://{tmp_path}/no-archive", silent)
    assert not list(tmp_path.glob("raftlab/*/*"))


def test_missing_tools_are_named_by_their_packages(tmp_path, monkeypatch):
    require_guests()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RaftlabError, match=r"apt install qemu-system-x86 qemu-utils mmdebstrap"):
        check_machine()


@pytest.mark.parametrize(
    "table",
    [{"packages": ["a; reboot"]}, {"mirror": "--hook=x"}, {"mirror": "http://me:pw@mirror"}],
)
def test_no_setting_can_become_a_command_or_hold_a_login(table):
    with pytest.raises(InputError, match=f"vm.{next(iter(table))}"):
        load_campaign(power_cuts(1, vm=table))


def test_power_cuts_count_as_one_of_all_only_while_they_overlap(tmp_path):
    recorder = CaseRecorder("case", {}, tmp_path)
    for name in ("r1", "r2", "r3"):
        recorder.note_power_off(name, 3)
        recorder.note_power_on("r1")
    assert recorder.power_cuts == PowerCuts(single=3, of_all=0)
    recorder.note_power_off("r1", 3)
    assert recorder.power_cuts == PowerCuts(single=4, of_all=1)


@pytest.mark.parametrize(
    ("cuts", "said"),
    [
        (None, "A kill is not a power cut"),
        (PowerCuts(single=2), "None was lost in 2 power cuts of a replica, but others stayed on"),
        (PowerCuts(single=30, of_all=10), "None was lost in 10 power cuts of all replicas at once"),
    ],
)
def test_the_verdict_says_what_the_cuts_have_shown(cuts, said):
    case = load_campaign(power_cuts(1)).points[0].new_case("case")
    case.verdict, case.verdict_reason, case.power_cuts = "valid", "all is there", cuts
    assert case.verdict_explanation.startswith(f"all is there. {said}")
    assert ("A kill" in case.verdict_explanation) == (cuts is None)


def test_a_disk_that_cannot_be_written_out_ends_the_run(tmp_path):
    host = HostService(lambda *_: None, str(tmp_path / "gone"))
    (tmp_path / "gone").rmdir()
    with pytest.raises(RaftlabError, match="cannot write out"):
        host.sync()


def test_half_a_line_from_before_a_power_cut_does_not_run_into_the_next(tmp_path):
    (roles := tmp_path / "roles").write_text("10.5 follower 1\n20")
    sent = []
    tailer = LogTailer(lambda _, data: sent.append(data[2]))
    tailer.follow(roles, len("10.5 follower 1\n20.5 leader 2\n"))
    with roles.open("a") as file:
        file.write("3.5 follower 2\n")
    tailer.flush()
    assert sent == ["3.5 follower 2\n"]
    assert roles.read_text() == "10.5 follower 1\n3.5 follower 2\n"
