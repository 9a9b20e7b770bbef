import os
import stat
import threading

import pytest

from raftlab_records import InputError
from raftlab_records.formats.parameter_editing import ParameterDocument, editing
from raftlab_records.formats.parameters import assumed, measured, read_parameters

NEW = {"paper": {"b": measured(2.0, 5)}, "paper.inner": {"c": measured(3.0, 5)}}


def update(file, tables):
    with editing(file) as document:
        before = document.tables
        document.save(before | {name: before.get(name, {}) | own for name, own in tables.items()})


@pytest.fixture
def file(tmp_path):
    return tmp_path / "p.toml"


def test_the_users_lines_stay_as_they_were_typed(file):
    text = '# Ours\nformat = 1\n\n[zones]  # three\nmttf   = "2year"  # by contract\n'
    file.write_text(text)
    update(file, NEW)
    first = file.read_text()
    update(file, NEW)
    assert first.startswith(text) and file.read_text() == first
    assert os.listdir(file.parent) == [file.name]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        '[paper]\r\na = "1ms" # für "uns"\r\n',
        'paper.a = "1ms" # für "uns"\npaper.z = 1',
        'paper = { a = "1ms" } # für "uns"',
        '[paper.a] # für "uns"\nvalue = "1ms"\nnote = "# no comment"',
        '[paper]\na = "1ms"\n[zones]\n[paper.inner]\nc = [\n "1ms", # für "uns"\n]',
    ],
)
def test_any_layout_keeps_its_values_and_comments(file, text, encoding):
    file.write_bytes(text.encode(encoding))
    before = read_parameters(file)["paper"]
    update(file, NEW)
    after = read_parameters(file)
    assert (after["paper"], after["paper.inner"]) == (before | NEW["paper"], NEW["paper.inner"])
    assert '# für "uns"' in file.read_text()


def test_an_entry_is_ours_until_it_is_edited(file):
    file.write_text('[paper]\na = "1ms"')
    update(file, NEW)
    file.write_text(file.read_text().replace('"3ms"', '"4ms"').replace('"2ms"', '"0.002 s"'))
    document = ParameterDocument(file)
    entries = [("paper", "a"), ("paper", "b"), ("paper.inner", "c")]
    assert [document.is_ours(*entry) for entry in entries] == [False, True, False]


def test_only_what_the_user_wrote_is_remembered_when_it_gives_way(file):
    file.write_text('[paper]\nb = "7ms"\n\n[old] # why\n# how\nd = 1\n')
    for count in (5, 6):
        with editing(file) as document:
            document.save({"paper": {"b": measured(float(count), count)}})
    assert read_parameters(file) == {"paper": {"b": measured(6.0, 6)}}
    assert [line for line in file.read_text().splitlines() if line.startswith("#")][:-1] == [
        '# Was in [paper]: b = { value = "7ms", source = "assumed" }',
        '# Was in [old]: d = { value = 1, source = "assumed" }',
        "# why",
        "# how",
    ]


@pytest.mark.parametrize("text", ["[cluster]\nreplicas = 3\n", "seed = 1\n", "a,b\n1,2\n"])
def test_another_kind_of_file_is_left_alone(file, text):
    file.write_text(text)
    with pytest.raises(InputError, match=r"p\.toml: "):
        update(file, NEW)
    assert file.read_text() == text


def test_a_pipe_is_no_parameter_file(file):
    os.mkfifo(file)
    with pytest.raises(InputError, match="not a parameter file"):
        update(file, NEW)


def test_a_link_stays_a_link_and_a_private_file_private(file, tmp_path):
    file.touch(mode=0o600)
    (link := tmp_path / "link.toml").symlink_to(file)
    update(link, NEW)
    assert link.is_symlink() and read_parameters(file) == NEW
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


def test_updates_at_the_same_time_all_count(file):
    entries = {f"key_{number}": assumed(1.0) for number in range(12)}
    threads = [
        threading.Thread(target=update, args=(file, {"paper": {name: entry}}))
        for name, entry in entries.items()
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert read_parameters(file) == {"paper": entries}
