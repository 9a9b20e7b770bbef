"""What the probes make of a server that breaks the protocol."""

import pytest

from benchmarks.fuzzing.replies import HTTP_OK, Link, bundle_states, health_status
from raftlab_watchdog.observation import State


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (HTTP_OK + b"Content-Length: 2\r\n\r\nok", 200),
        (b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 503 No\r\n\r\n", None),
        (HTTP_OK + b"Transfer-Encoding: chunked\r\n\r\n-5\r\nok", None),
    ],
    ids=["healthy", "interim", "a negative length"],
)
def test_only_a_whole_answer_has_a_status(sent, status):
    with Link([sent]) as link:
        assert health_status(link) == status


def test_a_row_with_an_impossible_id_is_no_bundle():
    rows = b"\nSTART LEVEL\n7\tActive\t1\t1\ta.b\n" + b"9" * 5000 + b"\tActive\t1\t1\ta.c\n"
    with Link([b"\nraftlab-watchdog>", rows, b"\nraftlab-watchdog>"]) as shell:
        assert bundle_states(shell) == {"a.b": State.ACTIVE, "b/1.0": State.UNINSTALLED}
