"""Which lines of ovsdb's log are pauses, by its version."""

import pytest

from raftlab_fitting.inputs.hints import Hints
from raftlab_fitting.inputs.measurements import read_measurements
from raftlab_fitting.inputs.outputs.logs import LoggedStalls
from raftlab_records import InputError
from raftlab_records.formats.observed import read_observed
from raftlab_records.formats.parameters import read_parameters
from tests.support import raftlab

ELAPSED_MS = [1480, 2210, 960, 3120, 1705, 1290]
POLLS = ["timeval|WARN|Unreasonably long 9000ms poll interval (8900ms user, 20ms system)"] * 7


def overrun(ms, level="WARN"):
    return (
        f"cooperative_multitasking|{level}|ovsdb/file.c:210: yield for raft_run(0x55aa00001000): "
        f"elapsed({ms}) >= threshold(333), overrun: {ms - 333}"
    )


OVERRUNS = list(map(overrun, ELAPSED_MS))


def start(version):
    return f"ovsdb_server|INFO|ovsdb-server (Open vSwitch) {version}"


@pytest.fixture
def log(tmp_path):
    def written(*messages):
        lines = (f"2025-06-02T{i:02}:20:31.004Z|{i:05}|{m}\n" for i, m in enumerate(messages))
        (tmp_path / "ovsdb.log").write_text("".join(lines))
        return tmp_path / "ovsdb.log"

    return written


@pytest.mark.parametrize("for_rates", [False, True])
@pytest.mark.parametrize("others", [[], [*POLLS, overrun(340, "DBG")]])
def test_overruns_are_the_pauses_and_the_poll_intervals_beside_them_are_not(log, others, for_rates):
    found = read_measurements(log(*OVERRUNS, *others), Hints(), for_rates=for_rates)
    assert found.lengths_ms == ELAPSED_MS
    assert found.sample.mean == pytest.approx(1794, abs=0.5)
    assert (found.kind.cause, found.kind.raft) == ("pause", "ovsdb")
    assert found.kind.shortest_ms == pytest.approx(333 + 333 / 8)


@pytest.mark.parametrize(
    ("logged", "stated", "pauses"),
    [
        ([], None, True),
        ([start("3.1.0")], None, True),
        ([start("3.3.0")], None, False),
        ([], "3.2.6", True),
        ([], "3.5", False),
    ],
)
def test_a_long_poll_interval_is_a_pause_only_before_3_3(log, logged, stated, pauses):
    found = read_measurements(log(*logged, *POLLS), Hints(ovsdb_version=stated))
    assert isinstance(found, LoggedStalls) == pauses


@pytest.mark.parametrize(
    ("messages", "stated", "words"),
    [
        (POLLS, "3.3.0", "shows no pause to save"),
        (["other|INFO|it took 5ms"], "3.3.0", "is for a log with ovsdb's pauses"),
        (POLLS, "new", "should be like 3.3.8"),
        (OVERRUNS, "3.1.0", "which ovsdb 3.1.0 does not log"),
        ([start("3.1.0"), *POLLS, start("3.3.0"), *OVERRUNS], None, "both before and from 3.3"),
    ],
)
def test_what_cannot_be_saved_as_pauses_is_refused(log, messages, stated, words):
    with pytest.raises(InputError, match=words):
        read_measurements(log(*messages), Hints(ovsdb_version=stated), for_rates=True)


@pytest.mark.parametrize(
    ("logged", "flags"),
    [([start("3.3.0"), start("3.5.3")], []), ([], ["--ovsdb-version", "3.5.3"])],
)
def test_the_version_is_saved_with_the_pauses(log, tmp_path, logged, flags):
    raftlab("fit", log(*logged, *OVERRUNS), *flags, "--out", tmp_path / "p.toml")
    observed = read_observed(read_parameters(tmp_path / "p.toml"))
    assert (observed.raft, observed.version) == ("ovsdb", "3.5.3")
    assert observed.members[0].stalls[0].count == len(ELAPSED_MS)
