"""The check of linearizability, and how stale a read was."""

import random

import pytest

from raftlab_records.formats.registers import Lag
from tests.records.histories import Generated, ask_porcupine, generated, linearizable, read, write

TWO_WRITES = [write(0, 0, 1), write(1, 2, 3)]


def contradiction(*rows, once=True, keys=1, strictly=True):
    return Generated(keys, once, list(rows)).registers().contradiction(strictly)


def test_a_stale_read_is_shown_with_the_writes_that_it_contradicts():
    found = contradiction(*TWO_WRITES, read(6, 1, 2, saw=0), read(7, 4, 5, saw=0), write(2, 8, 9))
    assert found.words == (
        "in key 0, write 0 ended before write 1 began, and write 1 ended before read 7 at r2, "
        "which saw write 0, began. No order of the two writes fits both"
    )
    assert [(o.value, o.sent_ms, o.ended_ms) for o in found.operations] == [
        (0, 0, 1),
        (1, 2, 3),
        (0, 4, 5),
    ]


def test_reads_cannot_go_back_to_the_older_of_two_overlapping_writes():
    rows = [write(0, 0, 1), write(1, 0, 2), read(0, 3, 4, saw=1)]
    assert contradiction(*rows) is None
    assert "No order" in contradiction(*rows, read(1, 5, 6, saw=0)).words


def test_a_local_read_may_be_stale():
    assert contradiction(*TWO_WRITES, read(0, 4, 5, saw=0), strictly=False) is None


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([write(0, 0, 1, "failed"), read(0, 2, 3, saw=0)], "saw one that was refused"),
        ([write(0, 5, 6), read(0, 2, 3, saw=0)], "ended before that write began"),
        ([write(1, 0, 1), read(0, 2, 3, saw=1)], "went to another key"),
        ([read(0, 2, 3, saw=-1)], "a value that no one wrote"),
    ],
)
def test_not_even_a_local_read_may_see_what_was_never_there(rows, words):
    assert words in contradiction(*rows, keys=2, strictly=False).words


def test_a_key_cannot_be_empty_after_a_write():
    found = contradiction(write(0, 0, 1), read(0, 2, 3, saw=None))
    assert found.words == "in key 0, write 0 ended before read 0 at r2, which saw no value, began"


def test_a_write_with_no_answer_may_take_effect_late_but_only_once():
    rows = [write(0, 0, 1, "unknown"), write(1, 2, 3), read(0, 6, 7, saw=0)]
    assert contradiction(*rows) is None
    assert contradiction(*rows, read(1, 0, 1, saw=0))


def test_a_retried_write_may_come_back_only_if_the_system_may_apply_it_twice():
    rows = [write(0, 0, 1, attempts=2), write(1, 2, 3), read(0, 4, 5, saw=0)]
    assert contradiction(*rows, once=True)
    assert contradiction(*rows, once=False) is None
    assert contradiction(*TWO_WRITES, rows[-1], once=False)


def test_a_lag_counts_the_writes_that_surely_replaced_the_value():
    overlapping, under_way = write(1, 0.5, 2), write(4, 9, 12)
    rows = [write(0, 0, 1), overlapping, write(2, 3, 4), write(3, 5, 6), under_way]
    registers = Generated(1, True, rows).registers()
    assert registers.lag(0, 0, 10) == Lag(ms=6, writes=2)
    assert registers.lag(0, None, 10) == Lag(ms=9, writes=4)
    assert registers.lag(0, 3, 10) is registers.lag(0, 0, 3.5) is None


def test_true_registers_pass():
    rng = random.Random(1)
    for _ in range(50):
        assert linearizable(rng, 300, 3, 8).registers().contradiction() is None


@pytest.mark.slow
def test_it_agrees_with_porcupine(tmp_path):
    histories = list(map(generated, range(1000)))
    verdicts, _ = ask_porcupine(histories, tmp_path)
    assert [each.registers().contradiction() is None for each in histories] == verdicts
    assert 350 < sum(verdicts) < 650
