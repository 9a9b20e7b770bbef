import errno
import hashlib
import itertools
import json
import shutil

import pytest

from raftlab_records.errors import InputError, StorageError
from raftlab_records.files import replace_file
from raftlab_records.result_folder import CHECKSUMS, replacing

OLD = {"a": "old a", "b": "old b", "figures/c": "old c"}
NEW = {"a": "new a", "figures/c": "new c", "d": "new d"}


def write(folder, files, set_name="set"):
    with replacing(folder, set_name) as draft:
        for name, text in files.items():
            replace_file(draft / name, text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != CHECKSUMS)
    return {str(path.relative_to(folder)): path.read_text() for path in files}


def test_a_set_replaces_the_last_one_and_nothing_else(tmp_path):
    write(tmp_path, OLD | {"edited": "ours"})
    write(tmp_path, {"other": "of another set"}, "another")
    own = {"notes": "mine", "figures/notes": "mine", "edited": "mine"}
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    write(tmp_path, NEW)
    assert contents(tmp_path) == NEW | own | {"other": "of another set"}


@pytest.mark.parametrize(("name", "message"), [("a", "has changed since"), ("d", "no record")])
def test_a_file_of_the_users_stops_the_whole_set(tmp_path, name, message):
    write(tmp_path, OLD)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        write(tmp_path, NEW)
    assert contents(tmp_path) == OLD | {name: "mine"}


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
@pytest.mark.parametrize(("step", "at"), [("os.fsync", 4), ("shutil.move", 8)])
def test_a_failure_at_any_step_leaves_the_old_set(tmp_path, monkeypatch, failure, step, at):
    write(tmp_path, OLD)
    real = shutil.move if step == "shutil.move" else lambda descriptor: None
    for failing in range(at):

        def fail(*arguments, calls=itertools.count(-failing)):  # noqa: B008
            if next(calls) == 0:
                raise failure
            real(*arguments)

        with monkeypatch.context() as patch, pytest.raises((StorageError, KeyboardInterrupt)):
            patch.setattr(step, fail)
            write(tmp_path, NEW)
        assert contents(tmp_path) == OLD
    write(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def test_a_new_folder_goes_again_if_nothing_comes_of_it(tmp_path):
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "new") as draft:
        (draft / "a").write_text(str(1 / 0))
    assert not (tmp_path / "new").exists()


def test_a_folder_from_elsewhere_cannot_have_other_files_deleted(tmp_path):
    (tmp_path / "outside").write_text("mine")
    record = [hashlib.sha256(b"mine").hexdigest(), "set"]
    replace_file(tmp_path / "folder" / CHECKSUMS, json.dumps({"../outside": record}))
    write(tmp_path / "folder", NEW)
    assert (tmp_path / "outside").read_text() == "mine"
