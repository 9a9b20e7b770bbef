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
def server(behave, connections=10):
    def serve():
        with suppress(OSError):
            for _ in range(connections):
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


def over_tls(certificate, key):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)

    def behave(connection):
        with tls.wrap_socket(connection, server_side=True) as wrapped:
            answering(jolokia_says({"7": ROW}))(wrapped)

    return behave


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
    assert error.reach is Reach.REFUSED and "set algorithm = RSA" in str(error)


@pytest.mark.parametrize("table", WEB)
def test_a_redirect_is_not_followed_and_no_proxy_is_used(probe, table, monkeypatch):
    elsewhere = f"http://127.0.0.1:{lasting_port()}/"
    monkeypatch.setenv("http_proxy", elsewhere)
    monkeypatch.setenv("no_proxy", "")
    with server(answering("", 302, f"Location: {elsewhere}\r\n")) as port:
        assert "HTTP 302" in str(failure(probe(table, port)))


@pytest.mark.parametrize(
    "body",
    ["", "<html>", "[]", "null", "{}", '{"status": []}', "[" * 9999]
    + [jolokia_says(value) for value in (None, [], {"7": 1}, {"7": {"ID": 7}})]
    + [jolokia_says({"7": ROW | odd}) for odd in ({"ID": "7; halt"}, {"ID": 1e999})],
    ids=lambda body: body[:40],
)
def test_nonsense_from_jolokia_is_its_own_failure(probe, body):
    with server(answering(body)) as port:
        assert failure(probe("jolokia", port)).reach is Reach.FAILING


@pytest.mark.parametrize("in_body", [False, True])
@pytest.mark.parametrize(
    ("status", "reach"),
    [(401, "REFUSED"), (403, "REFUSED"), (429, "REFUSED"), (404, "FAILING"), (500, "FAILING")],
)
def test_an_error_of_jolokia_is_told_from_a_refusal(probe, status, reach, in_body):
    error = json.dumps({"status": status, "error": "java.lang.OutOfMemoryError"})
    with server(answering(error) if in_body else answering("", status)) as port:
        assert failure(probe("jolokia", port)).reach is Reach[reach]


def test_a_health_url_that_is_gone_is_a_failure_and_a_wrong_token_a_refusal(probe):
    for status, reach in ((404, Reach.FAILING), (401, Reach.REFUSED)):
        with server(answering("", status)) as port:
            assert failure(probe("http", port)).reach is reach


@pytest.mark.parametrize(("verb", "times"), [("start", 2), ("restart", 1)])
def test_jolokia_is_asked_again_after_a_hang_up_but_never_restarts_twice(probe, verb, times):
    asked = []

    def hang_up_at_the_verb(connection):
        request = b""
        while chunk := connection.recv(65536):
            if (request := request + chunk).endswith(b"}"):
                asked.append(json.loads(request.partition(b"\r\n\r\n")[2]).get("operation"))
                if asked[-1] == verb:
                    return
                body, request = jolokia_says({"7": ROW}), b""
                head = f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n"
                connection.sendall((head + body).encode())

    with server(hang_up_at_the_verb) as port, probe("jolokia", port) as jolokia:
        jolokia.observe()
        with pytest.raises(ProbeError):
            jolokia.run(verb, "b")
    assert asked.count(verb) == times


def test_a_long_table_of_bundles_is_read_whole(probe):
    rows = {n: ROW | {"ID": n, "Symbolic Name": f"other{n}"} for n in range(8, 3000)} | {7: ROW}
    with server(answering(jolokia_says(rows))) as port, probe("jolokia", port) as jolokia:
        assert jolokia.observe().states == {"b": State.ACTIVE}


def test_an_unknown_state_and_a_nameless_bundle_are_borne(probe):
    rows = {"7": ROW | {"State": "Dozing"}, "8": ROW | {"Symbolic Name": None}}
    with server(answering(jolokia_says(rows))) as port, probe("jolokia", port) as jolokia:
        assert jolokia.observe().states == {"b": State.UNKNOWN}


@pytest.mark.parametrize("table", WEB)
def test_tls_is_verified_against_the_ca_file(probe, table, tmp_path):
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out ca -addext"
    command = [*make.split(), "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with server(over_tls(tmp_path / "ca", tmp_path / "key")) as port:
        assert failure(probe(table, port, "https")).reach is Reach.REFUSED
        with probe(table, port, "https", ca_file="ca") as trusting:
            assert set(trusting.observe().states.values()) == {State.ACTIVE}


@pytest.mark.parametrize("table", WEB)
def test_a_ca_from_plain_openssl_is_trusted_where_python_is_strict(
    probe, table, tmp_path, monkeypatch
):
    def strict(make):  # as Python 3.13 is
        def context(*arguments, **options):
            made = make(*arguments, **options)
            made.verify_flags |= ssl.VERIFY_X509_STRICT
            return made

        return context

    monkeypatch.setattr(ssl, "create_default_context", strict(ssl.create_default_context))
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    for command in (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca-key -out ca",
        "req -newkey rsa:2048 -nodes -subj /CN=server -keyout key -out request",
        "x509 -req -in request -CA ca -CAkey ca-key -set_serial 2 -extfile names -out certificate",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    with (
        server(over_tls(tmp_path / "certificate", tmp_path / "key")) as port,
        probe(table, port, "https", ca_file="ca") as trusting,
    ):
        assert set(trusting.observe().states.values()) == {State.ACTIVE}
