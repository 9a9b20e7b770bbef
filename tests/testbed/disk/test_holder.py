import errno
import os
import platform
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from raftlab_records import RaftlabError
from raftlab_testbed.cluster.disk_check import flags_of
from raftlab_testbed.common import seccomp
from raftlab_testbed.disk.holder import SyncCounts, SyncHolder, check_kernel
from raftlab_testbed.runner import doctor
from tests.support import wait_until

pytestmark = pytest.mark.usefixtures("held_syncs")

HOUR_MS = 3_600_000
SYNC = "import os, sys; os.fsync(os.open(sys.argv[1], os.O_RDWR))"


@pytest.fixture
def file(tmp_path):
    with (tmp_path / "log").open("w+b", buffering=0) as opened:
        opened.write(bytes(4096))
        yield opened


@pytest.fixture
def holding():
    with ExitStack() as stack:
        yield lambda sync_ms: stack.enter_context(closing(SyncHolder(sync_ms)))


def timed_ms(action):
    began = time.monotonic()
    action()
    return 1000 * (time.monotonic() - began)


def start(holder, file, program=SYNC):
    """A process that is waiting in its sync."""
    process = holder.run(lambda: subprocess.Popen([sys.executable, "-c", program, file.name]))
    wait_until(lambda: holder.take_counts().syncs, "the sync")
    return process


@pytest.mark.parametrize("sync", ["os.fsync(fd)", "os.fdatasync(fd)", "mmap.mmap(fd, 0).flush()"])
def test_each_kind_of_sync_is_held_and_only_in_what_the_holder_runs(holding, file, sync):
    # In a process of its own, since mmap's flush() keeps the GIL, which the holder needs.
    program = (
        "import mmap, os, sys, time; fd = os.open(sys.argv[1], os.O_RDWR)\n"
        f"began = time.monotonic(); {sync}; print(1000 * (time.monotonic() - began))"
    )

    def sync_ms():
        command = [sys.executable, "-c", program, file.name]
        return float(subprocess.check_output(command, timeout=60))

    holder = holding(50)
    assert holder.run(sync_ms) >= 50
    sync_ms()
    assert holder.take_counts().syncs == 1


def test_the_sync_is_still_carried_out(holding):
    with pytest.raises(OSError, match=os.strerror(errno.EBADF)):
        holding(0).run(lambda: os.fsync(10**6))


def test_concurrent_syncs_do_not_queue(holding, file):
    def all_at_once():
        with ThreadPoolExecutor(100) as threads:
            list(threads.map(os.fsync, [file] * 100))

    holder = holding(500)
    assert timed_ms(lambda: holder.run(all_at_once)) < 100 * 500 / 2
    assert holder.take_counts().syncs == 100


def test_a_stall_holds_a_sync_until_its_end_and_then_for_the_usual_time(holding, file):
    holder = holding(50)
    began_ms = holder.stall(300).at_ms
    holder.run(lambda: os.fsync(file))
    assert 1000 * time.monotonic() >= began_ms + 350


def test_a_stall_can_end_early_and_outlives_a_killed_process(holding, file):
    holder = holding(0)
    holder.stall(HOUR_MS)
    killed, spared = start(holder, file), start(holder, file)
    killed.kill()
    assert (killed.wait(60), spared.poll()) == (-signal.SIGKILL, None)
    holder.stall(0)
    assert spared.wait(60) == 0


def test_on_an_older_kernel_a_signal_does_not_start_the_wait_anew(holding, file, monkeypatch):
    monkeypatch.setattr(seccomp, "_FLAG_WAIT_KILLABLE_RECV", 1 << 20)  # as unknown as it is there
    ticking = "import signal as s; s.signal(s.SIGALRM, lambda *_: 0); s.setitimer(0, 0.02, 0.02)"
    holder = holding(300)
    process = start(holder, file, f"{ticking}; {SYNC}; s.setitimer(0, 0)")
    assert process.wait(60) == 0


def test_a_held_sync_fails_when_the_holder_is_killed(file):
    program = (
        "import subprocess, sys, time\n"
        "from raftlab_testbed.disk.holder import SyncHolder\n"
        f"holder = SyncHolder({HOUR_MS})\n"
        f"holder.run(lambda: subprocess.Popen([sys.executable, '-c', {SYNC!r}, {file.name!r}]))\n"
        "while not holder.take_counts().syncs: time.sleep(0.01)\n"
        "import os; os.kill(os.getpid(), 9)\n"
    )
    # The pipe ends only when the process that was held has ended too.
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert os.strerror(errno.ENOSYS) in done.stderr.decode()


def test_it_takes_no_privilege():
    program = (
        "import os; from raftlab_testbed.disk.holder import check_kernel\n"
        "if os.geteuid() == 0: os.setuid(65534)\n"
        "print(check_kernel())"
    )
    environment = os.environ | {"TMPDIR": "/tmp"}
    said = subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=120)
    assert b"can hold syncs" in said


def test_a_host_that_cannot_hold_syncs_says_why(holding, monkeypatch):
    with pytest.raises(RaftlabError, match="already intercepts"):
        holding(0).run(check_kernel)
    monkeypatch.setattr(platform, "release", lambda: "4.19.0-27-amd64")
    monkeypatch.setattr(doctor, "known_drivers", dict)
    for backend in ("_docker", "_ssh"):
        monkeypatch.setattr(doctor, backend, str)
    (check,) = (check for check in doctor.examine() if check.name == "slow disks")
    assert not check.ok
    assert "needs Linux 5.5" in check.detail


def test_a_holder_that_is_late_says_so(holding, file):
    holder = holding(0)
    holder.stall(HOUR_MS)
    process = start(holder, file)
    holder.stall(-5)  # the sync is now overdue
    assert process.wait(60) == 0
    assert holder.take_counts().late == 1


def test_flags():
    assert flags_of({"r1": SyncCounts(50, 10), "r2": SyncCounts(50, 0)}) == []
    assert "11 of 100 syncs were held for longer" in flags_of({"r1": SyncCounts(100, 11)})[0]
    assert "No sync was seen on r2," in flags_of({"r1": SyncCounts(5), "r2": SyncCounts(0)})[0]
