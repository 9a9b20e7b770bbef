"""The settings file as people write it, and as they get it wrong."""

import re
import threading

import pytest

from raftlab_records import InputError
from raftlab_watchdog import settings as tables
from raftlab_watchdog import watch
from raftlab_watchdog.policy.turns import OPENING_SHARE
from raftlab_watchdog.settings import load
from tests.support import ROOT, raftlab

PROCESS = '[process]\ncommand = ["true"]\n'
HTTP = '[http]\nurl = "http://127.0.0.1:1/"\n'
SERVING = '[serving]\nurl = "http://127.0.0.1:1/"\n'
KARAF = '[karaf]\nport = 1\nuser = "u"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_line_ends_and_spellings_of_units(encoding, tmp_path):
    text = 'name = "café"\npoll = "5 ms"\n[policy]\ndebounce = "500µs"\nbackoff = "5MS"\n'
    text += 'boot_grace = "3 min"\n' + PROCESS
    (tmp_path / "w.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    read = load(tmp_path / "w.toml")
    assert (read.name, read.poll) == ("café", 5)
    assert (read.policy.debounce, read.policy.backoff, read.policy.boot_grace) == (0.5, 5, 180_000)


def test_a_secret_from_a_windows_editor(tmp_path):
    (tmp_path / "secret").write_bytes("pass word\r\n".encode("utf-8-sig"))
    assert tables.Folder(tmp_path / "w.toml").secret("password", None, "secret") == "pass word"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "nothing to watch"),
        ("poll = 100\n" + PROCESS, "poll: 100 has no unit"),
        ('poll = "0s"\n' + PROCESS, "poll: must be longer than zero"),
        (PROCESS + "[policy]\ndebounse = 1", "Did you mean 'debounce'"),
        (PROCESS + 'match = "("', "not a regular expression"),
        (PROCESS + 'match = ".*"', "would match every process"),
        (PROCESS + "forks = true", "own pid_file"),
        (PROCESS + 'log = "no/where"', "process.log: there is no folder"),
        (PROCESS + 'directory = "nowhere"', "process.directory"),
        ('[process]\ncommand = "bin/karaf daemon"', "process.command: should be a valid list"),
        ('[process]\ncommand = ["./absent"]', "not a program that can be run"),
        ('trace = "no/where"\n' + PROCESS, "cannot write the trace"),
        ('trace = "w.toml"\n' + PROCESS, "not a watchdog's trace"),
        ('[http]\nurl = "127.0.0.1:1"', "is not a URL"),
        ('[http]\nurl = "http://127.0.0.1:99999"', "http.url"),
        ('[http]\nurl = "http://a..b/"', "is not a host"),
        ('[http]\nurl = "http://me:hush@127.0.0.1:1"', "no user or password"),
        (HTTP + 'token_env = "NOT_SET_ANYWHERE"', "NOT_SET_ANYWHERE is not set"),
        (HTTP + 'token_file = "w.toml"', "one line of ASCII"),
        (HTTP + 'timeout = "1000 years"', "at most"),
        (HTTP + KARAF + 'bundles = ["b"]', "[karaf] or [http], not both"),
        (SERVING, "nothing to watch"),
        (HTTP + SERVING + 'user = "u"', "give user with password_env"),
        (HTTP + SERVING + 'peers = ["http://127.0.0.1:1/"]', "leave out this member's own"),
        (HTTP + 'peers = ["http://127.0.0.1:2/", "http://127.0.0.1:2/"]', "each other member once"),
        (HTTP + 'peers = ["127.0.0.1:2"]', "is not a URL"),
        (HTTP + 'peers = ["http://127.0.0.1:2/"]\n' + SERVING, "from [http] to [serving]"),
        (HTTP + 'turn = "9min"\n' + SERVING, "from [http] to [serving]"),
        (HTTP + "peers = []\n" + SERVING + "peers = []", "not in both"),
        (KARAF + 'bundles = ["b"]\npeers = ["127.0.0.1"]', "leave out this member's own"),
        (KARAF + 'bundles = ["b"]\npeers = ["http://127.0.0.1:2/"]', "is not a host such as"),
        (KARAF + 'bundles = ["b"]\npeers = ["127.0.0.1:99999"]', "karaf.peers"),
        (KARAF + 'bundles = ["b"]\npeers = []\nhost = "127.0.0.1:1"', "127.0.0.1:1"),
        (KARAF + 'bundles = ["b"]', "give password_env"),
        (KARAF + 'bundles = ["b"]\nhost = "a..b"', "is not a host"),
        (KARAF + 'bundles = ["b"]\npassword = "hush"', "Did you mean 'password_env'"),
        (KARAF + 'bundles = ["b"]\nkey_file = "w.toml"', "karaf.key_file: cannot load it"),
        (KARAF + 'bundles = ["b; system:shutdown"]', "not a symbolic name"),
        (KARAF + 'bundles = ["57"]', "not a symbolic name"),
        ('[reboot]\nhost = "127.0.0.1"\nuser = "u"\ncommand = "c"', "[reboot] needs"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_touched(text, message, tmp_path):
    file = tmp_path / "w.toml"
    file.write_text(text)
    at_once = threading.Event()
    at_once.set()
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        watch(file, stop=at_once)
    assert str(tmp_path) in str(caught.value) and "hush" not in str(caught.value)
    assert list(tmp_path.iterdir()) == [file] and file.read_text() == text


def test_the_command_exits_with_2(tmp_path):
    assert "cannot read it" in raftlab("watchdog", tmp_path / "none.toml", expect=2).stderr


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("examples/watchdog/*.toml")), ids=lambda f: f.name
)
def test_examples_load_and_say_whether_they_were_run(file):
    assert load(file).name
    assert re.match("# (Run:|NOT RUN)", file.read_text().splitlines()[1])


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("examples/watchdog/*.toml")), ids=lambda f: f.name
)
def test_examples_are_safe_when_copied_to_every_member(file):
    example = load(file)
    assert example.policy.debounce >= tables.PolicySettings().debounce
    if cluster := example.cluster:
        restart = example.process.stop_timeout if example.process else example.reboot.repair_timeout
        assert cluster.has_peers
        assert restart + example.policy.boot_grace <= cluster.turn * (1 - OPENING_SHARE)


def test_the_default_turn_outlasts_the_default_stop_and_boot(tmp_path):
    (tmp_path / "w.toml").write_text(PROCESS + HTTP + "peers = []")
    read = load(tmp_path / "w.toml")
    restart = read.process.stop_timeout + read.policy.boot_grace
    assert restart <= read.cluster.turn * (1 - OPENING_SHARE)


def test_a_peer_of_the_ssh_console_has_this_members_port_unless_it_names_one():
    peers = ["member-2", "192.0.2.3:8102", "[2001:db8::4]", "[2001:db8::5]:8103"]
    table = tables.KarafSettings(host="::1", port=8100, user="u", bundles=["b"], peers=peers)
    assert [(each.host, each.port) for each in map(table.for_member, table.member_urls())] == [
        ("::1", 8100),
        ("member-2", 8100),
        ("192.0.2.3", 8102),
        ("2001:db8::4", 8100),
        ("2001:db8::5", 8103),
    ]


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "watchdog.md").read_text()
    models = [value for name, value in vars(tables).items() if name.endswith("Settings")]
    keys = {key for model in models for key in model.model_fields}
    assert {key for key in keys if not re.search(rf"`\[?{key}\]?`", manual)} == set()
