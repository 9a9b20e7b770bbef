import pytest

from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_fitting.inputs.outputs.ping import Pings
from raftlab_records.durations import UNIT_MS
from raftlab_records.errors import InputError
from tests.fitting.inputs.samples_of_kinds import KINDS

REFUSED = [name for name, (_, _, expected) in KINDS.items() if isinstance(expected, str)]


def read(path, content, flags):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    hints = Hints(**{name: value for name, value in flags.items() if name != "column"})
    found = read_measurements(path, hints, flags.get("column"))
    if isinstance(found, Pings):
        return found.round_trips
    return found.sample if isinstance(found, LoggedStalls) else found


@pytest.mark.parametrize("name", [name for name in KINDS if name not in REFUSED])
def test_it_is_read(tmp_path, name):
    content, flags, expected = KINDS[name]
    sample = read(tmp_path / "data", content, flags)

    def ms(value):
        return round(value * UNIT_MS[sample.unit], 6)

    bins = [(ms(low), ms(high), size) for low, high, size in sample.bins if size]
    assert [*map(ms, sample.values), *bins] == expected
    assert "The unit is from" in sample.remarks.origin.sentence()


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_for_its_real_cause(tmp_path, name):
    content, flags, message = KINDS[name]
    with pytest.raises(InputError, match=message):
        read(tmp_path / "data", content, flags)


def test_series_that_are_pooled_are_named(tmp_path):
    rows = "".join(f"{timers},{ms}\n" for timers, ms in [("12-24", 30), ("150-300", 170)] * 3)
    sample = read(tmp_path / "data", f"Timeouts,election_ms\n{rows}", {})
    assert "'12-24' (3), '150-300' (3). --series takes one" in sample.remarks.notes[0]
