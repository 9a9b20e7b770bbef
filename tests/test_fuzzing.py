"""The fuzzer's harness must notice each kind of fault. These need no atheris."""

import threading

import pytest

from benchmarks.fuzzing import trials
from benchmarks.fuzzing.target import Target, require
from raftlab_records.errors import InputError


def faults(parse, *inputs, **caps):
    tried = trials.Trials(Target(parse, (InputError,), [], []), **caps)
    for data in inputs or [b"a"]:
        tried.run(data)
    return tried.faults


def refuse(data):
    raise InputError("no")


def crash_in_a_thread(data):
    (thread := threading.Thread(target=int, args=[data])).start()
    thread.join()


def spin_and_swallow_errors(data):
    try:
        sum(1 for _ in range(10**9))
    except Exception:
        raise InputError("no") from None


@pytest.mark.parametrize("parse", [len, refuse])
def test_a_result_or_a_refusal_is_no_fault(parse):
    assert faults(parse, cap_mib=float("inf")) == {}


@pytest.mark.parametrize(
    ("parse", "caps", "fault"),
    [
        (int, {}, "ValueError in"),
        (crash_in_a_thread, {}, "ValueError in"),
        (lambda data: require(not data, "not empty"), {}, "wrong result: not empty"),
        (spin_and_swallow_errors, {"cap_seconds": 0.02}, "too slow in"),
    ],
)
def test_a_fault_is_noticed(parse, caps, fault):
    assert any(name.startswith(fault) for name in faults(parse, **caps))


def test_a_peak_above_the_cap_is_noticed(monkeypatch):
    monkeypatch.setattr(trials, "peak_mib", iter([50, 101]).__next__)
    assert faults(len, cap_mib=100) == {"too much memory": b"a"}


def test_the_smallest_input_of_a_fault_is_kept():
    assert b"a" in faults(int, b"aaa", b"a", b"aa").values()
