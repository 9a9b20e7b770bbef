"""An SSH server that greets and then says nothing, as Karaf does while it makes its host key."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from raftlab_watchdog.observation import ProbeError, Reach
from raftlab_watchdog.probes.ssh import Connection
from raftlab_watchdog.settings import Folder, SshLogin
from tests.support import wait_until


def greet_and_stall(server):
    link, _ = server.accept()
    with link, link.makefile("rb") as sent:
        link.settimeout(60)
        link.sendall(b"SSH-2.0-stalled\r\n")
        sent.read()


def failed_login(folder, timeout):
    (folder / "password").write_text("secret")
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(60)
        pool.submit(greet_and_stall, server)
        host, port = server.getsockname()
        files = {"password_file": "password", "known_hosts": "known_hosts"}
        login = SshLogin(host=host, port=port, user="karaf", timeout=timeout, **files)
        with (
            closing(Connection("karaf", login, Folder(folder / "watchdog.toml"))) as connection,
            pytest.raises(ProbeError) as caught,
            connection.within(login.timeout),
        ):
            connection.open_channel()
    return caught.value


@pytest.mark.slow
def test_a_login_may_take_longer_than_paramikos_own_15_seconds(tmp_path):
    error = failed_login(tmp_path, "18s")
    assert (error.reach, str(error)) == (Reach.SILENT, "no answer within 18s")


def test_a_login_that_was_given_up_leaves_no_thread(tmp_path):
    before = set(threading.enumerate())
    assert failed_login(tmp_path, "1s").reach is Reach.SILENT
    wait_until(lambda: set(threading.enumerate()) <= before, "the login's threads to end", 10)
