"""Runs `plan` and `predict` in this process, on experiments given as tables."""

import json

import tomli_w
from typer.testing import CliRunner

from raftlab.main import app

ETCD = {"raft": "etcd", "election_timeout": "1s..2s", "heartbeat": "100ms"}


def printed(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return " ".join(done.output.split())


def answer(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def marked(plan):
    return plan["options"][plan["effects_on"]]


def etcd_file(folder, **tables):
    """An etcd at its default timers, with pre-vote."""
    file = folder / "e.toml"
    file.write_text(tomli_w.dumps({"cluster": ETCD, "driver": {"pre_vote": True}} | tables))
    return file
