"""Mock servers with faults that a real one cannot be given. Each must raise its ProbeError."""

import json
import socket
import ssl
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress

import pytest

from raftlab_watchdog.assembly import console_probe
from raftlab_watchdog.observation import ProbeError, Reach, State
from raftlab_watchdog.settings import Folder, WatchdogSettings
from tests.watchdog.harness import lasting_port

WEB = ["http", "jolokia"]
EVERY = [*WEB, "karaf"]
ROW = {"ID": 7, "Symbolic Name": "b", "Version": "1", "State": "Active"}


@contextmanager
def server(behave):
    def serve():
        with suppress(OSError):
            for _ in range(10):
                connection, _ = listener.accept()
                with connection, suppress(OSError):
                    behave(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


def answering(body, status=200, headers=""):
    def behave(connection):
        request = connection.recv(65536)
        while request.startswith(b"POST") and not request.endswith(b"}"):
            request += connection.recv(65536)
        head = f"HTTP/1.1 {status} X\r\nContent-Length: {len(body)}\r\n{headers}\r\n"
        connection.sendall((head + body).encode())

    return behave


def jolokia_says(value):
    return json.dumps({"status": 200, "value": value})


@pytest.fixture
def probe(tmp_path):
    (tmp_path / "secret").write_text("x")

    def make(table, port, scheme="http", **more):
        url = {"url": f"{scheme}://127.0.0.1:{port}/"}
        keys = {
            "http": url,
            "jolokia": url | {"bundles": ["b"]},
            "karaf": {"port": port, "user": "u", "password_file": "secret", "bundles": ["b"]}
            | {"known_hosts": "known"},
        }[table]
        settings = WatchdogSettings.model_validate({table: keys | {"timeout": "20s"} | more})
        return closing(console_probe(settings, Folder(tmp_path / "watchdog.toml")))

    return make


def failure(opened):
    with opened as probe, pytest.raises(ProbeError) as caught:
        probe.observe()
    return caught.value


@pytest.mark.parametrize("table", EVERY)
def test_an_answer_that_drips_is_cut_off(probe, table):
    finished = threading.Event()

    def drip(connection):
        connection.sendall(b"SSH-2.0-" if table == "karaf" else b"HTTP/1.1 200 OK\r\nX: ")
        for _ in range(1000):
            connection.sendall(b"x")
            time.sleep(0.02)
        finished.set()

    with server(drip) as port:
        assert failure(probe(table, port, timeout="200ms")).reach is Reach.SILENT
    assert not finished.is_set()


@pytest.mark.parametrize("table", EVERY)
def test_a_closed_port_and_a_hang_up(probe, table):
    assert failure(probe(table, lasting_port())).reach is Reach.CLOSED
    with server(lambda connection: connection.recv(65536)) as port:
        assert failure(probe(table, port)).reach is Reach.CLOSED


def test_a_server_with_no_algorithm_in_common_is_a_refusal(probe):
    def old_server(connection):
        names = [b"diffie-hellman-group1-sha1", b"ssh-dss", *[b"none"] * 6, b"", b""]
        payload = b"\x14" + bytes(16) + b"".join(len(n).to_bytes(4) + n for n in names) + bytes(5)
        padding = 4 + -(len(payload) + 9) % 8
        packet = bytes([padding]) + payload + bytes(padding)
        connection.sendall(b"SSH-2.0-old\r\n" + len(packet).to_bytes(4) + packet)
        while connection.recv(65536):
            pass

    with server(old_server) as port:
        error = failure(probe("karaf", port))
    assert error.reach is Reach.REFUSED and "Incompatible" in str(error)


@pytest.mark.parametrize("table", WEB)
def test_a_redirect_is_not_followed_and_no_proxy_is_used(probe, table, monkeypatch):
    elsewhere = f"http://127.0.0.1:{lasting_port()}/"
    monkeypatch.setenv("http_proxy", elsewhere)
    monkeypatch.setenv("no_proxy", "")
    with server(answering("", 302, f"Location: {elsewhere}\r\n")) as port:
        assert "HTTP 302" in str(failure(probe(table, port)))


@pytest.mark.parametrize(
    "body",
    ["", "<html>", "[]", "null", "{}", '{"status": 403, "error": "no"}', "[" * 9999]
    + [jolokia_says(value) for value in (None, [], {"7": 1}, {"7": {"ID": 7}})]
    + [jolokia_says({"7": ROW | odd}) for odd in ({"ID": "7; halt"}, {"ID": 1e999})],
    ids=lambda body: body[:40],
)
def test_nonsense_from_jolokia_is_a_refusal(probe, body):
    with server(answering(body)) as port:
        assert failure(probe("jolokia", port)).reach is Reach.REFUSED


def test_an_unknown_state_and_a_nameless_bundle_are_borne(probe):
    rows = {"7": ROW | {"State": "Dozing"}, "8": ROW | {"Symbolic Name": None}}
    with server(answering(jolokia_says(rows))) as port, probe("jolokia", port) as jolokia:
        assert jolokia.observe().states == {"b": State.UNKNOWN}


@pytest.mark.parametrize("table", WEB)
def test_tls_is_verified_against_the_ca_file(probe, table, tmp_path):
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out ca -addext"
    command = [*make.split(), "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca", tmp_path / "key")

    def secure(connection):
        with tls.wrap_socket(connection, server_side=True) as wrapped:
            answering(jolokia_says({"7": ROW}))(wrapped)

    with server(secure) as port:
        assert failure(probe(table, port, "https")).reach is Reach.REFUSED
        with probe(table, port, "https", ca_file="ca") as trusting:
            assert set(trusting.observe().states.values()) == {State.ACTIVE}
