"""No command that writes a folder of results replaces a file of the user's, or half of its own."""

import errno
import itertools
import os
import tomllib

import pytest
from typer.testing import CliRunner

from raftlab.main import app
from raftlab_fitting.parameter_file.provenance import Provenance
from raftlab_records.errors import InputError, StorageError
from raftlab_records.formats.parameters import read_parameters, write_parameters
from raftlab_records.systems.description import SHIPPED

PLAN = "plan --raft etcd --replicas 3 --election-timeout 1s --probability 0.9 --scenario steady"
PLAN += " --out out --deadline"
COMMANDS = {
    "chosen.toml": f"{PLAN} 9s",
    "ms-qq.csv": "fit data.csv --family exponential --plots out",
    "scalability.csv": "study scalability --max-replicas 3 --set stages=1 --workers 1 --out out",
    "a.lab": "model export --stages 1 --out out/a.tra",
}


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("ms\n1\n2\n4\n")
    return tmp_path / "out"


def run(command):
    done = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_an_edited_result_is_not_replaced(out, name):
    run(COMMANDS[name])
    (out / name).write_text((out / name).read_text() + "# mine\n")
    before = contents(out)
    with pytest.raises(InputError, match=f"{name}: it has changed"):
        run(COMMANDS[name])
    assert contents(out) == before


def test_a_plan_that_fills_the_disk_leaves_the_last_one_whole(out, monkeypatch):
    run(f"{PLAN} 9s")
    before, syncs = contents(out), itertools.count(1)

    def sync(descriptor):
        if next(syncs) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(StorageError, match=r"^out: cannot write it: No space"):
        run(f"{PLAN} 8s".replace("1s", "2s"))
    assert contents(out) == before


def test_a_goal_that_cannot_be_met_gets_no_settings(out):
    flag = "election-timeout=1000"
    assert flag in run(f"{PLAN} 9s") and flag in (out / "settings.txt").read_text()
    (out / "notes.txt").write_text("mine")
    assert flag not in run(f"{PLAN} 1ms")
    as_asked = (out / "plan.html").read_text().partition("</article>")[0]
    assert "No option meets the goals" in as_asked and flag not in as_asked
    assert not (out / "settings.txt").exists() and (out / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("binary", "found"), [("./server", True), ("server", True), ("bin/gone", False)]
)
def test_the_chosen_file_has_no_path_from_another_folder(out, tmp_path, binary, found):
    (tmp_path / "server").touch(mode=0o755)
    tables = read_parameters(SHIPPED / "etcd.toml")
    record = Provenance(driver_options=[{"binary": binary}], failovers=65)
    tables["calibration"] |= record.entries("etcd")
    write_parameters("p.toml", tables)
    run(f"{PLAN} 9s --params p.toml")
    text = (out / "chosen.toml").read_text()
    expected = str(tmp_path / "server") if found else None
    assert tomllib.loads(text).get("driver", {}).get("binary") == expected
    assert ("First set 'binary'" in text) != found


def test_init_writes_both_files_or_neither(tmp_path):
    (tmp_path / "experiment.schema.json").symlink_to("nowhere")
    with pytest.raises(StorageError):
        run("init --schema")
    assert not (tmp_path / "experiment.toml").exists()
