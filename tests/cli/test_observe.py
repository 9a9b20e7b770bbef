import base64
import contextlib
import http.server
import os
import subprocess
import threading

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_fitting.observation import endpoint
from raftlab_fitting.observation.endpoint import Access, Endpoint, NoAnswer
from raftlab_fitting.observation.watch import watch
from raftlab_records.formats.observed import Stalls, read_observed, with_stalls
from raftlab_records.formats.parameters import assumed, read_parameters, write_parameters
from tests.fitting.observation.pages import Member, summary
from tests.support import free_port, raftlab, raftlab_command


@contextlib.contextmanager
def serving(answer):
    """Yields the URL and the requests so far. `answer(number)` is a page or an HTTP status."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append((self.path, self.headers.get("Authorization")))
            reply = answer(len(requests))
            self.send_response(reply if isinstance(reply, int) else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            with contextlib.suppress(OSError):
                self.wfile.write(str(reply).encode())

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


@pytest.fixture
def scrapes(tmp_path):
    member = Member().sync(1)
    (folder := tmp_path / "scrapes").mkdir()
    (folder / "1").write_text(member.page(10))
    member.leaders_seen += 1
    (folder / "2").write_text(member.sync(*[3] * 200, 2500).page(70))
    return folder


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (302, "redirects"),
        (401, "refused access"),
        (404, "/metrics"),
        ("x" * 3000, "larger than"),
    ],
    ids=["redirect", "refusal", "missing", "huge"],
)
def test_a_bad_answer_is_explained_and_not_followed(monkeypatch, reply, message):
    monkeypatch.setattr(endpoint, "_MOST_BYTES", 2000)
    with serving(lambda _: reply) as (url, requests), pytest.raises(NoAnswer, match=message):
        Endpoint(url, Access()).get()
    assert requests == [("/metrics", None)]


def test_a_silent_member_times_out(monkeypatch):
    monkeypatch.setattr(endpoint, "_TIMEOUT_S", 0.1)
    done = threading.Event()
    with serving(lambda _: done.wait(30) and "") as (url, _):
        with pytest.raises(NoAnswer, match="did not answer within"):
            Endpoint(url, Access()).get()
        done.set()


def test_a_watch_bridges_a_silence_and_keeps_only_what_it_needs():
    member = Member()

    def answer(number):
        member.sync(1, *[700] * (number in (5, 12)))
        return 503 if number in (11, 12) else member.page()

    def interrupt_when_enough(step, fraction):
        if len(requests) > 30:
            raise KeyboardInterrupt

    with serving(answer) as (url, requests):
        kept, notes = watch([Endpoint(url, Access())], 600_000, 5, 128, interrupt_when_enough)
    syncs = summary(kept).syncs["127.0.0.1:" + url.rpartition(":")[2]]
    assert [round(each.low_ms, -1) for each in syncs.stalls] == [700, 700]
    assert len(kept) < 15 < syncs.count
    assert "interrupted" in notes[0] and "missed 2 of" in notes[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "header"),
    [
        (["--token-env", "SECRET"], "Bearer hunter2"),
        (
            ["--user", "prom", "--password-file", "secret"],
            f"Basic {base64.b64encode(b'prom:hunter2').decode()}",
        ),
    ],
)
def test_credentials_reach_the_member_past_any_proxy_and_nothing_else(tmp_path, flags, header):
    (tmp_path / "secret").write_text("hunter2\n")
    proxy = f"http://127.0.0.1:{free_port()}"
    environment = os.environ | {"SECRET": "hunter2", "http_proxy": proxy, "no_proxy": ""}
    with serving(lambda _: Member().sync(1).page()) as (url, requests):
        arguments = [f"{url}/metrics?key=hunter2", "--for", "0s", "--out", "out.toml", *flags]
        done = raftlab("observe", *arguments, env=environment, cwd=tmp_path)
    assert requests == [("/metrics?key=hunter2", header)]
    assert "hunter2" not in done.stdout + done.stderr + (tmp_path / "out.toml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["http://root:hunter2@127.0.0.1:1"], "--password-env"),
        (["root:hunter2@127.0.0.1:1"], "Start URLs with http://"),
        (["scrapes", "--user", "root:hunter2"], "a name alone"),
        (["scrapes", "--token-env", "hunter2"], "name of a variable"),
        (["scrapes", "--for", "10"], "--for: '10' has no unit"),
        (["scrapes", "http://127.0.0.1:1"], "either URLs or saved"),
        (["scrapes", "--out", "experiment.toml"], "not a parameter file"),
        (["scrapes", "--out", "experiment.toml/out.toml"], "cannot write in"),
    ],
)
def test_a_mistake_is_refused_without_showing_a_secret(scrapes, arguments, message):
    (scrapes.parent / "experiment.toml").write_text("[cluster]\nreplicas = 3\n")
    done = raftlab("observe", *arguments, cwd=scrapes.parent, expect=2)
    assert message in done.stderr and "hunter2" not in done.stderr


@pytest.mark.slow
def test_out_keeps_the_other_tables_and_the_pauses_from_a_log(scrapes, tmp_path):
    out, pauses = tmp_path / "my parameters.toml", Stalls("pause", 1, 1000, ((300, 300, 1),))
    write_parameters(out, with_stalls({"paper": {"commit": assumed(2.0)}}, pauses))
    for _ in range(2):
        printed = raftlab("observe", scrapes, "--out", out).stdout
    tables = read_parameters(out)
    member, everyone = read_observed(tables).members
    assert (member.stalls[0].count, everyone.stalls) == (1, (pauses,))
    assert tables["paper"] == {"commit": assumed(2.0)}
    assert "The leader changed once" in printed
    assert f"raftlab plan FILE --params '{out}'" in printed


@pytest.mark.slow
def test_the_file_is_written_even_if_nobody_reads_the_output(scrapes, tmp_path):
    unread, output = os.pipe()
    os.close(unread)
    out = tmp_path / "observed.toml"
    subprocess.run(raftlab_command("observe", scrapes, "--out", out), stdout=output, timeout=280)
    os.close(output)
    assert read_observed(read_parameters(out)).leader_changes == 1


def test_a_new_observation_keeps_what_logs_and_the_user_gave(scrapes, tmp_path):
    out = tmp_path / "p.toml"

    def observe(*flags):
        arguments = ["observe", str(scrapes), "--out", str(out), *flags]
        assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
        return read_observed(read_parameters(out))

    logged = {"*": Stalls("disk", 0, 9000), "other": Stalls("pause", 0, 9000)}
    write_parameters(out, with_stalls(with_stalls({}, logged["*"]), logged["other"], "other"))
    observe("--election-timeout", "2s", "--heartbeat", "200ms")
    out.write_text("# Ours\n" + out.read_text().replace('"200ms"', '"150ms"'))
    again = observe()
    assert (again.election_timeout_ms, again.heartbeat_ms) == (None, 150)
    assert {member.name: member.stalls[0] for member in again.members[1:]} == logged
    assert out.read_text().startswith("# Ours\n")
