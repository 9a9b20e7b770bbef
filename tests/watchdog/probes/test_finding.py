"""A pid that now means another process must never be adopted, and so never killed."""

import os
import subprocess
import sys
import time
import uuid

import psutil
import pytest

from raftlab_watchdog.probes.finding import ProcessFinder
from tests.support import wait_until


@pytest.fixture
def stranger():
    command = [sys.executable, "-c", "input()", uuid.uuid4().hex]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        wait_until(lambda: psutil.Process(process.pid).cmdline() == command, "its command line")
        yield process
        process.kill()


def test_a_pid_file_older_than_the_process_is_stale(stranger, tmp_path):
    file = tmp_path / "pid"
    file.write_text(f"{stranger.pid}\r\n")
    assert ProcessFinder(file, None).find().pid == stranger.pid
    os.utime(file, (time.time() - 600,) * 2)
    assert ProcessFinder(file, None).find() is None


def test_our_own_note_outranks_the_clock(stranger, tmp_path):
    finder = ProcessFinder(tmp_path / "pid", None)
    finder.remember(stranger.pid)
    os.utime(tmp_path / "pid", (0, 0))  # as if the clock had been set forward since
    assert finder.find().pid == stranger.pid
    os.utime(tmp_path / "pid")
    (tmp_path / "pid.identity").write_text(f"{stranger.pid} 1 another-boot")
    assert finder.find() is None


def test_a_pattern_checks_the_pid_file_and_stands_in_for_it(stranger, tmp_path):
    (tmp_path / "pid").write_text(str(stranger.pid))
    assert ProcessFinder(tmp_path / "pid", uuid.uuid4().hex).find() is None
    assert ProcessFinder(tmp_path / "none", stranger.args[-1]).find().pid == stranger.pid


def test_a_zombie_is_gone(stranger, tmp_path):
    (tmp_path / "pid").write_text(str(stranger.pid))
    stranger.kill()
    wait_until(lambda: ProcessFinder(tmp_path / "pid", None).find() is None, "its end")
    assert psutil.pid_exists(stranger.pid)


@pytest.mark.parametrize("text", ["", "0", "-1", "pid", "9" * 30, "\0\xff"])
def test_a_damaged_pid_file_finds_nothing(text, tmp_path):
    (tmp_path / "pid").write_text(text)
    assert ProcessFinder(tmp_path / "pid", None).find() is None
