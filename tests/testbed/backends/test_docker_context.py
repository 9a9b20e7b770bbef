"""Which engine is chosen. These only ask for its address, so none can reach the machine's own."""

import hashlib
import json
import shutil
import socket
import subprocess

import pytest

from raftlab_records import RaftlabError
from raftlab_testbed.backends.docker.engine import connect, engine_address
from tests.support import require


@pytest.fixture(autouse=True)
def own_configuration(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    monkeypatch.delenv("DOCKER_HOST", raising=False)
    monkeypatch.delenv("DOCKER_CONTEXT", raising=False)


@pytest.fixture(params=["DOCKER_CONTEXT", "config.json"])
def chosen_in(request, tmp_path, monkeypatch):
    """Chooses the context 'lab'."""
    if request.param == "DOCKER_CONTEXT":
        monkeypatch.setenv("DOCKER_CONTEXT", "lab")
    else:
        (tmp_path / "config.json").write_text(json.dumps({"currentContext": "lab"}))
    return request.param


def test_a_context_that_the_docker_command_made(tmp_path, chosen_in, monkeypatch):
    require(shutil.which("docker"), "apt install docker.io")
    address = f"unix://{tmp_path}/lab"
    create = ["context", "create", "lab", "--docker", f"host={address}"]
    subprocess.run(["docker", "-H", address, *create], check=True, capture_output=True)
    assert engine_address() == address
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/other")
    assert engine_address() == f"unix://{tmp_path}/other"


@pytest.mark.parametrize(
    ("meta", "cause"),
    [
        (None, "does not exist"),
        ("{", "is broken"),
        ("[]", "has no address"),
        ('{"Name": "lab", "Metadata": {}, "Endpoints": {}}', "has no address"),
        ('{"Name": "lab", "Metadata": {}, "Endpoints": {"docker": {}}}', "has no address"),
        (
            '{"Name": "lab", "Metadata": {}, "Endpoints": {"docker": {"Host": ""}}}',
            "has no address",
        ),
    ],
)
def test_a_mistyped_or_broken_context_is_named(tmp_path, chosen_in, meta, cause):
    if meta:
        folder = tmp_path / "contexts" / "meta" / hashlib.sha256(b"lab").hexdigest()
        folder.mkdir(parents=True)
        (folder / "meta.json").write_text(meta)
    with pytest.raises(RaftlabError, match=f"context 'lab', named in .*{chosen_in}, {cause}"):
        engine_address()


@pytest.mark.parametrize("content", ['{"currentContext": "lab",}', "[]"])
def test_a_broken_configuration_may_hide_a_context(tmp_path, content):
    (tmp_path / "config.json").write_text(content)
    with pytest.raises(RaftlabError, match=r"current Docker context from .*config\.json"):
        engine_address()


@pytest.mark.parametrize("content", [None, "", "{}", '{"currentContext": "default"}'])
def test_with_no_context_chosen_it_is_the_default_engine(tmp_path, content):
    if content is not None:
        (tmp_path / "config.json").write_text(content)
    assert engine_address() == "unix:///var/run/docker.sock"


def test_an_engine_behind_ssh_that_does_not_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(RaftlabError, match="Docker engine at ssh://"):
            connect(f"ssh://127.0.0.1:{closed.getsockname()[1]}")
