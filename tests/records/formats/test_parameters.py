import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from raftlab_records import InputError
from raftlab_records.formats.parameters import assumed, measured, read_parameters, write_parameters


def read(tmp_path, text, encoding="utf-8"):
    file = tmp_path / "parameters.toml"
    file.write_bytes(text.encode(encoding))
    return read_parameters(file)


def test_every_kind_of_value_survives_writing(tmp_path):
    tables = {
        "paper": {
            "commit": measured(1.25, 1000, (1.0, 1.5), note='a "quoted"\nnote'),
            "data_plane_mttf": assumed(math.inf),
            "stages": assumed(20, unit=""),
            "link_delays": assumed(((0.0, 5.0), (5.0, 0.0))),
        },
        "calibrated": {"odd name": assumed(True, unit="")},
        "calibrated.detect": {
            "family": assumed("weibull", unit=""),
            "shape": measured(1.5, 30, (1.1, 2.0), unit=""),
        },
    }
    write_parameters(tmp_path / "parameters.toml", tables)
    assert read_parameters(tmp_path) == tables


@given(st.floats(1e-6, 1e12))
def test_durations_keep_their_digits(tmp_path_factory, ms):
    file = tmp_path_factory.getbasetemp() / "digits.toml"
    write_parameters(file, {"paper": {"commit": assumed(ms)}})
    assert read_parameters(file)["paper"]["commit"].duration() == pytest.approx(ms, rel=1e-11)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_typed_by_hand(tmp_path, encoding):
    text = '[paper]\r\na = "5 ms"\r\nb = "5MS"\r\nc = "500µs"\r\nd = "3 min"\r\n'
    table = read(tmp_path, text, encoding)["paper"]
    assert [entry.duration() for entry in table.values()] == [5, 5, 0.5, 180_000]
    assert {entry.source for entry in table.values()} == {"assumed"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "newer than this raftlab"),
        ('commit = "1ms"', r"commit: belongs under a table heading"),
        ('[paper]\na = { value = "1ms", sorce = "measured" }', "paper.a: .*Did you mean 'source'"),
        ('[paper]\na = { source = "measured" }', "no value"),
        ('[paper]\na = { value = "1ms", source = "guessed" }', "measured, assumed"),
        ('[paper]\na = { value = "1ms", interval = [1, 2] }', "written like the value"),
        ("[paper]\na = nan", "not a duration, number"),
    ],
)
def test_mistakes_name_file_and_key(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"parameters\.toml: .*{message}"):
        read(tmp_path, text)


def test_a_bare_number_is_no_duration(tmp_path):
    with pytest.raises(InputError, match="has no unit"):
        read(tmp_path, "[paper]\ncommit = 5")["paper"]["commit"].duration()
