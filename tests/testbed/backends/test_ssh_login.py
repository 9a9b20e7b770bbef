"""Users' SSH files against real servers. What the ssh command takes, raftlab must take."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import paramiko
import psutil
import pytest

from raftlab_records import RaftlabError
from raftlab_testbed.backends.ssh.connection import RefusedError
from raftlab_testbed.backends.ssh.machine import Machine
from raftlab_testbed.experiment.backend_settings import SshSettings
from raftlab_watchdog.known_hosts import trust_known_keys
from tests.ssh_lab import PYTHON, USER, new_key
from tests.support import wait_until
from tests.testbed.experiments import alive

pytestmark = pytest.mark.slow

KEY = "IdentityFile {lab}/key"
# Each comes before the lines that every test shares, and ssh takes the first value that it meets.
TAKEN = {
    "a comment on the port": [KEY, "Port 2222 # lab"],
    "comments on other values": [f"{KEY} # mine", f"User {USER} # us"],
    "a quoted value after =": ['IdentityFile="{lab}/key"', "Port = 2222"],
    "two host keys, the right one first": [KEY, "UserKnownHostsFile {lab}/known_hosts {tmp}/stale"],
    "two host keys, the right one last": [KEY, "UserKnownHostsFile {tmp}/stale {lab}/known_hosts"],
    "%h in UserKnownHostsFile": [KEY, "UserKnownHostsFile {tmp}/known-%h"],
    "a host certificate": [KEY, "UserKnownHostsFile {tmp}/authority"],
    "KnownHostsCommand": [
        KEY,
        "UserKnownHostsFile none",
        "KnownHostsCommand /bin/cat {lab}/known_hosts",
    ],
    "CertificateFile": ["IdentityFile {tmp}/signed", "CertificateFile {tmp}/certificate"],
    "Match final all": ["Match final all", KEY],
    "ProxyCommand none before ProxyJump": [KEY, "ProxyCommand none", "ProxyJump {host}:1"],
    "Vagrant": [
        KEY,
        "UserKnownHostsFile /dev/null",
        "StrictHostKeyChecking no",
        "IdentitiesOnly yes",
        "LogLevel FATAL",
    ],
}


class Files:
    def __init__(self, folder, lab):
        self.folder, self.lab, self.host = folder, lab, lab.address("node1")
        self.config = folder / "config"
        self.known = (lab.folder / "known_hosts").read_text().splitlines()[0]
        self.stale = f"{self.known.split()[0]} {new_key(folder / 'signed')}"
        (folder / "stale").write_text(f"{self.stale}\n")
        (folder / f"known-{self.host}").write_text(f"{self.known}\n")
        authority = (lab.folder / "authority.pub").read_text()
        (folder / "authority").write_text(f"@cert-authority * {authority}")
        lab.certify(folder / "signed", "-n", USER)
        (folder / "signed-cert.pub").rename(folder / "certificate")

    def write(self, *lines):
        shared = [f"User {USER}", "Port 2222", "UserKnownHostsFile {lab}/known_hosts"]
        # A key of our own, so that ssh does not offer those of whoever runs the tests.
        shared += ["IdentityFile {tmp}/signed", "GlobalKnownHostsFile /dev/null"]
        text = "\n".join(["Host *", "HostName {host}", *lines, "Host *", *shared, ""])
        self.config.write_text(text.format(lab=self.lab.folder, tmp=self.folder, host=self.host))

    def ssh_logs_in(self):
        command = ["ssh", "-F", self.config, "-oBatchMode=yes", "node1", "true"]
        return subprocess.run(command, capture_output=True, timeout=60).returncode == 0

    def raftlab_logs_in(self):
        settings = SshSettings(hosts=["node1"], client="node1", python=PYTHON)
        return Machine("node1", settings, self.config).address == self.host


@pytest.fixture
def files(tmp_path, ssh_lab, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    return Files(tmp_path, ssh_lab)


@pytest.fixture(params=["ssh", "paramiko"])
def client(request, files, monkeypatch):
    if request.param == "paramiko":
        which = shutil.which
        monkeypatch.setattr(shutil, "which", lambda name: None if name == "ssh" else which(name))
    return request.param


@contextlib.contextmanager
def agent_with(address, keys):
    with subprocess.Popen(["ssh-agent", "-D", "-a", address], stdout=subprocess.DEVNULL) as agent:
        try:
            wait_until(address.exists, "the agent")
            environment = os.environ | {"SSH_AUTH_SOCK": str(address)}
            subprocess.run(["ssh-add", "-q", *keys], check=True, env=environment)
            yield
        finally:
            agent.terminate()


@pytest.mark.parametrize("name", TAKEN)
def test_a_file_that_openssh_takes(files, name):
    files.write(*TAKEN[name])
    assert files.ssh_logs_in()
    assert files.raftlab_logs_in()


def test_identities_only_with_eight_keys_in_the_agent(files, tmp_path, monkeypatch):
    keys = [tmp_path / f"key{number}" for number in range(7)]
    for key in keys:
        new_key(key)
    shutil.copy(files.lab.folder / "key.pub", tmp_path)
    monkeypatch.setenv("SSH_AUTH_SOCK", str(tmp_path / "agent"))
    with agent_with(tmp_path / "agent", [*keys, files.lab.folder / "key"]):
        files.write("IdentitiesOnly yes", "IdentityFile {tmp}/key.pub")
        assert files.raftlab_logs_in()
        files.write()
        with pytest.raises(RefusedError, match="set IdentitiesOnly"):
            files.raftlab_logs_in()


def test_identity_agent(files, tmp_path):
    files.write("IdentityAgent {tmp}/agent")
    with agent_with(tmp_path / "agent", [files.lab.folder / "key"]):
        assert files.raftlab_logs_in()


def test_a_key_in_the_agent_logs_in(files, client, tmp_path, monkeypatch):
    files.write()
    with pytest.raises(RefusedError, match="ssh-add"):
        files.raftlab_logs_in()
    monkeypatch.setenv("SSH_AUTH_SOCK", str(tmp_path / "agent"))
    with agent_with(tmp_path / "agent", [files.lab.folder / "key"]):
        assert files.raftlab_logs_in()


def test_settings_for_interactive_logins_are_left_out(files, tmp_path):
    files.write(
        KEY,
        "UserKnownHostsFile {tmp}/authority",  # only the ssh command can log in with this
        "RequestTTY force",
        "RemoteCommand tmux attach",
        "SessionType none",
        "StdinNull yes",
        "ForkAfterAuthentication yes",
        "ControlMaster auto",
        "ControlPersist 5",
        "ControlPath {tmp}/master",
        "LocalForward {tmp}/absent/forward 127.0.0.1:1",
        "ExitOnForwardFailure yes",
        "PermitLocalCommand yes",
        "LocalCommand touch {tmp}/ran",
    )
    assert files.raftlab_logs_in()
    assert not (tmp_path / "ran").exists()
    assert not (tmp_path / "master").exists()


@pytest.mark.parametrize("lines", [[KEY, "UseKeychain yes"], ["IdentityFile {tmp}/readable"]])
def test_a_file_that_only_paramiko_takes_still_works(files, tmp_path, lines):
    shutil.copy(files.lab.folder / "key", tmp_path / "readable")
    (tmp_path / "readable").chmod(0o644)
    files.write(*lines)
    assert not files.ssh_logs_in()
    assert files.raftlab_logs_in()


@pytest.mark.parametrize("client", ["paramiko"], indirect=True)
def test_without_the_ssh_command(files, client):
    for name in TAKEN:
        if "comment" in name or "two host keys" in name:
            files.write(*TAKEN[name])
            assert files.raftlab_logs_in(), name
    files.write(*TAKEN["CertificateFile"])
    with pytest.raises(RefusedError, match="openssh-client"):
        files.raftlab_logs_in()


def test_unknown_changed_and_revoked_host_keys_are_refused(files, client, tmp_path):
    known = tmp_path / "known"
    files.write(KEY, "UserKnownHostsFile {tmp}/known")
    for content, message in [
        ("", r"not in known_hosts\. Run `ssh .*node1`"),
        (files.stale, r"has changed, to SHA256:.*ssh-keygen -R"),
        (f"{files.known}\n@revoked {files.known}", "is revoked|not in known_hosts"),
    ]:
        known.write_text(f"{content}\n")
        with pytest.raises(RefusedError, match=message):
            files.raftlab_logs_in()
        assert known.read_text() == f"{content}\n"
    known.write_text(files.known.replace("[198.18", "[198.*"))
    assert files.raftlab_logs_in()
    known.write_text(f"{files.known}\n")
    subprocess.run(["ssh-keygen", "-q", "-H", "-f", known], check=True, capture_output=True)
    assert files.raftlab_logs_in()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Port ssh2222"], "Bad port"),
        (["Port 1"], "cannot reach .* port 1: .*refused"),
        (["UserKnownHostsFile /dev/null"], "UserKnownHostsFile is /dev/null. Name a real file"),
        (["UserKnownHostsFile {tmp}/new", "StrictHostKeyChecking yes"], "Checking=ask -F"),
        (["RevokedHostKeys {lab}/node1/host_key.pub"], "is revoked"),  # paramiko would log in
        (["ProxyCommand {tmp}/absent"], "cannot reach.*absent"),
        (["Host node1", "ProxyJump a:1", "Host a", "ProxyJump node1:2"], "circle"),
    ],
)
def test_what_cannot_work_is_explained(files, lines, message):
    files.write(KEY, *lines)
    with pytest.raises(RaftlabError, match=message):
        files.raftlab_logs_in()


@pytest.mark.parametrize("client", ["paramiko"], indirect=True)
@pytest.mark.parametrize(
    "line", ["Port ssh2222", "ProxyJump a:b", 'UserKnownHostsFile "a', "Match"]
)
def test_a_broken_file_is_an_error_without_the_ssh_command_too(files, client, line):
    files.write(line)
    with pytest.raises(RaftlabError, match=r"node1|SSH configuration"):
        files.raftlab_logs_in()


def test_ssh_and_its_socket_go_with_a_killed_runner(ssh_lab):
    program = (
        "import pathlib, sys; from raftlab_testbed.backends.ssh.login import log_in\n"
        "login = log_in(pathlib.Path(sys.argv[1]), 'node3'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, ssh_lab.config], **pipes) as runner:
        assert runner.stdout.readline()
        started = psutil.Process(runner.pid).children(recursive=True)
        assert [process.name() for process in started].count("ssh") == 2  # one is the jump's
        arguments = started[0].cmdline()
        folder = Path(arguments[arguments.index("-S") + 1]).parent
        assert folder.exists()
        runner.kill()
    wait_until(lambda: not alive(started), "ssh to end")
    assert not folder.exists()


def test_the_watchdog_takes_any_listed_key_of_a_type_and_no_other(files, tmp_path):
    def connect(*lines):
        (tmp_path / "known").write_text("\n".join(lines))
        with paramiko.SSHClient() as ssh:
            trust_known_keys(ssh, f"[{files.host}]:2222", [tmp_path / "known"])
            ssh.connect(files.host, 2222, USER, key_filename=str(files.lab.folder / "key"))

    connect(files.known, files.stale)
    connect(files.stale, files.known)
    with pytest.raises(paramiko.BadHostKeyException, match="does not match"):
        connect(files.stale, files.known, f"@revoked {files.known}")
