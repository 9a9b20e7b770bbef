"""The recorder tells an injected failure, and what follows from it, from one that nobody caused."""

from types import SimpleNamespace

import pytest

from raftlab_testbed.cluster.recorder import CaseRecorder

NOT_SERVING, EXITED = "not serving for 30s: HTTP 500", "pid 7 exited with status 10"


@pytest.mark.parametrize(
    ("events", "escalations", "unexplained"),
    [
        ([("abandoned", NOT_SERVING), ("detected", NOT_SERVING)], 1, 0),
        ([("repaired", ""), ("detected", NOT_SERVING)], 0, 1),
        ([("abandoned", EXITED), ("detected", EXITED)], 0, 1),
    ],
)
def test_a_restart_that_takes_over_a_bundles_repair_is_no_new_failure(
    tmp_path, events, escalations, unexplained
):
    recorder = CaseRecorder("case", {}, tmp_path)
    host = SimpleNamespace(name="r1", runner_ms=float)
    recorder.listen_to(host)
    recorder.explain_failure("r1")
    rows = [("event", "detail"), ("detected", "Stopping"), *events]
    text = "".join(f"{1 if n else 'monotonic_ms'},{e},{d}\n" for n, (e, d) in enumerate(rows))
    host.listener("lines", ["trace.csv", len(text), text])
    recorder.raise_failure()
    found = recorder.escalations["r1"], recorder.unexplained_failures["r1"]
    assert found == (escalations, unexplained)
