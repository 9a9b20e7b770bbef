import base64
from array import array

import pytest

from raftlab_records.formats.registers import Registers
from raftlab_testbed import Connection
from raftlab_testbed.cluster.verdict import FIRST_MARKER, LAST_MARKER, History, Ledger, judge
from raftlab_testbed.host.operations import Completion, Invocation, Values
from raftlab_testbed.host.read_back import read_back
from tests.records import histories

END = LAST_MARKER
# Outcome, sent and ended. These all overlap, so any order of them fits real time.
WRITES = [("ok", 0, 10), ("ok", 1, 11), ("unknown", 2, 12), ("failed", 3, 13)]
IN_TURN = [("ok", 0, 10), ("ok", 11, 20), ("unknown", 21, 30)]


def record(ledger, number, outcome, sent_ms, ended_ms):
    invocation = Invocation("steady", None, number, 0, sent_ms)
    ledger.record(invocation, Completion(outcome, sent_ms, sent_ms, ended_ms))


def verdict(*histories, writes=WRITES, **more):
    ledger = Ledger()
    for number in reversed(range(len(writes))):
        record(ledger, number, *writes[number])
    read = [History(h, **more) if isinstance(h, list) else h for h in histories]
    return judge(ledger, [(f"r{n}", history) for n, history in enumerate(read, 1)])


@pytest.mark.parametrize("history", [[0, 1, END], [1, 0, 2, END], [2, 0, 1, END]])
def test_a_write_with_no_answer_may_be_anywhere_or_nowhere(history):
    assert verdict(history, history)[0] == "valid"


@pytest.mark.parametrize(
    ("second", "reason"),
    [
        ([0, END], "r2 lost acknowledged write 1 (1 in all)"),
        ([END], "r2 lost acknowledged writes 0 to 1 (2 in all)"),
        ([1, 0, END], "r2 and r1 differ at position 0: write 1 against write 0"),
        ([0, 1, 1, END], "r2 applied write 1 twice"),
        ([FIRST_MARKER, 0, 0, 1, END], "r2 applied write 0 twice"),
        ([0, 1, 3, END], "r2 holds write 3, which was refused"),
        ([0, 1, 4, END], "r2 holds write 4, which was never sent"),
        ([0, 1, -3, END], "r2 holds write -3, which was never sent"),
        ([1], "r2 and r1 differ at position 0: write 1 against write 0"),
        (History([0, 1, END], wrong_value=0), "r2 does not hold the value that write 0 sent"),
        (History([1], discarded=True), "r2 and r1 differ at position 0: write 1 against write 0"),
    ],
)
def test_invalid(second, reason):
    assert verdict([0, 1, END], second) == ("invalid", reason)


def test_replicas_are_compared_with_the_longest_history_so_far():
    assert "r3 and r2 differ" in verdict([0], [0, 1, 2, END], [0, 1, END])[1]
    assert "r3 and r1 differ" in verdict([0, 1, 2, END], [0], [0, 1, END])[1]


@pytest.mark.parametrize(
    ("history", "late", "early"), [([1, 0, END], 0, 1), ([0, 2, 1, END], 1, 2), ([2, 0, 1], 0, 2)]
)
def test_real_time_order_holds_between_clients_even_if_all_replicas_agree(history, late, early):
    found, why = verdict(history, history, writes=IN_TURN)
    assert found == "invalid"
    assert f"applied write {late} after write {early}" in why


@pytest.mark.parametrize(("history", "late"), [([0, END, 1], 1), ([END, 0, 1], 0)])
def test_an_acknowledged_write_must_come_before_the_last_marker(history, late):
    assert verdict(history, history) == (
        "invalid",
        f"r1 applied write {late} after the last marker, "
        f"which was sent only when {late} had been acknowledged",
    )


def test_a_write_with_no_answer_may_come_after_the_last_marker():
    assert verdict([FIRST_MARKER, 0, 1, END], [FIRST_MARKER, 0, 1, END, 2])[0] == "valid"


def test_a_write_sent_at_the_very_moment_of_an_acknowledgement_is_the_later_one():
    writes = [("ok", 0, 10), ("ok", 10, 20)]
    assert verdict([0, 1, END], writes=writes)[0] == "valid"
    assert "applied write 0 after write 1" in verdict([1, 0, END], writes=writes)[1]
    assert "lost acknowledged write 0" in verdict([1], writes=writes)[1]


@pytest.mark.parametrize("history", [[0, 1, END], [1, 0, END], [1, END]])
def test_a_write_that_has_no_row_may_be_anywhere_or_nowhere(history):
    ledger = Ledger()
    record(ledger, 1, "ok", 5, 10)
    assert judge(ledger, [("r1", History(history))])[0] == "valid"


@pytest.mark.parametrize("histories", [[], [History([0, 1, END], discarded=True)]])
def test_no_replica_is_not_valid(histories):
    assert verdict(*histories) == ("unknown", "no replica was read back")


def test_every_replica_that_is_behind_is_named():
    assert verdict(None, [0, 1, END], [0])[1].startswith("r1, r3 could not")


def test_values_count_as_checked_only_if_they_were_on_every_replica():
    why = verdict([0, 1, END], History([0, 1, END], values_checked=True))[1]
    assert why.endswith("cannot read back their values")


def test_a_write_with_no_answer_may_be_applied_long_after_it_was_given_up():
    writes = [("unknown", 0, 10), ("ok", 11, 20)]
    assert verdict([1, 0, END], writes=writes)[0] == "valid"


@pytest.mark.parametrize("second", [None, [], [0], [0, 1]])
def test_a_replica_that_is_behind_or_silent_makes_it_unknown(second):
    assert verdict([0, 1, END], second, writes=IN_TURN) == (
        "unknown",
        "r2 could not be read back up to the last write",
    )


@pytest.mark.parametrize("ordered", [True, False])
def test_a_gap_proves_a_loss_without_the_last_marker(ordered):
    found = verdict([1], [1], writes=IN_TURN, ordered=ordered)
    assert found == ("invalid", "r1 lost acknowledged write 0 (1 in all)")


def test_a_lost_write_outweighs_a_silent_replica():
    assert verdict(None, [0, END])[0] == "invalid"


@pytest.mark.parametrize("writes", [[], [("unknown", 0, 1), ("failed", 2, 3)]])
def test_no_acknowledged_write_is_not_valid(writes):
    found, why = verdict([END], [END], writes=writes)
    assert (found, why) == ("unknown", "no write was acknowledged, so there was nothing to check")


def test_a_valid_verdict_says_what_was_checked_and_what_was_not():
    whole, start = [0, 1, END], "all 2 acknowledged writes are on all 2 replicas"
    assert verdict(whole, whole, History([0], True, True, None, True), values_checked=True) == (
        "valid",
        f"{start}, with their values, in one order that fits real time; 1 more had no answer",
    )
    assert verdict(History([END, 1, 0], ordered=False), whole, writes=IN_TURN[:2]) == (
        "valid",
        f"{start}; the driver cannot read back their values or order",
    )


class Log(Connection):
    def __init__(self, numbers):
        self._numbers = numbers

    def history(self, seconds):
        assert seconds > 0
        return self._numbers


class Store(Log):
    def __init__(self, pairs, numbers=(0, 1, 2)):
        super().__init__(numbers)
        self._pairs = pairs

    def values(self, seconds):
        assert seconds > 0
        return self._pairs


def history_of(connection, values):
    found = read_back(connection, values)
    return History(list(array("q", base64.b64decode(found.pop("numbers")))), **found)


def test_a_history_says_what_its_driver_can_read():
    values, log = Values(16, "seed"), Log([FIRST_MARKER, 2**40, 0, END])
    assert history_of(log, values) == History([FIRST_MARKER, 2**40, 0, END])
    log.history_is_ordered = False
    assert not history_of(log, values).ordered
    store = Store([(number, values.of(number)) for number in range(3)])
    assert history_of(store, values) == History([0, 1, 2], values_checked=True)


def test_a_right_copy_of_a_value_does_not_excuse_a_wrong_one():
    values = Values(16, "seed")
    right = [(number, values.of(number)) for number in range(3)]
    assert history_of(Store([(1, "stale"), *right]), values).wrong_value == 1
    assert history_of(Store([*right, (1, "stale")]), values).wrong_value == 1


def test_a_write_that_is_applied_between_the_two_reads_is_not_wrong():
    values = Values(16, "seed")
    store = Store([(number, values.of(number)) for number in range(4)])
    assert history_of(store, values).wrong_value is None


@pytest.mark.parametrize("missing", [None, END, FIRST_MARKER, 0, 1023, 1024, 2999, 2**40])
def test_one_missing_value_is_found_among_thousands(missing):
    values, numbers = Values(16, "seed"), [FIRST_MARKER, *range(3000), 2**40, END]
    pairs = [(number, values.of(number)) for number in reversed(numbers) if number != missing]
    assert history_of(Store(pairs, numbers), values).wrong_value == missing


def test_even_short_values_differ_between_neighbouring_writes():
    values = Values(2, "seed")
    assert len({values.of(number) for number in range(70_000, 70_256)}) == 256


def test_values_follow_from_the_seed_and_markers_have_none():
    assert Values(16, "a").of(7) == Values(16, "a").of(7) != Values(16, "b").of(7)
    assert Values(16, "a").of(END) == ""


@pytest.mark.parametrize("size", [1, 16, 5000])
def test_a_swapped_changed_or_missing_value_is_found(size):
    values = Values(size, "seed")
    right = {number: values.of(number) for number in range(3)}
    assert {len(value) for value in right.values()} == {size}

    def wrong_value(stored):
        return read_back(Store(stored.items()), values)["wrong_value"]

    assert wrong_value(right) is None
    assert wrong_value(right | {1: right[2], 2: right[1]}) == 1
    assert wrong_value(right | {2: right[2][:-1] + " "}) == 2
    assert wrong_value({1: right[1], 2: right[2]}) == 0


@pytest.mark.parametrize(
    ("last", "found", "reason"),
    [
        ([2, 1], "valid", "every key ended with its last write"),
        ([0, 1], "invalid", "r1 lost acknowledged writes to key 0 (1), which ends with write 0"),
        ([2, None], "invalid", "r1 lost acknowledged writes to key 1 (1), which ends with no"),
        ([1, 1], "invalid", "r1 ends with a value in key 0 that no write can have put there"),
    ],
)
def test_shared_keys_must_end_with_their_last_writes(last, found, reason):
    ledger, registers = Ledger(), Registers(keys=2)
    for number in range(3):
        record(ledger, number, "ok", 10 * number, 10 * number + 5)
        registers.add_write(histories.write(number, 10 * number, 10 * number + 5))
    history = History([END], ordered=False, by_reads=True, last_in_keys=last)
    result = judge(ledger, [("r1", history)], registers)
    assert (result[0], result[1][: len(reason)]) == (found, reason)


def test_a_value_names_its_write_unless_it_is_damaged():
    values = Values(16, "seed")
    values.resize(40, first_number=300)
    assert [len(values.of(number)) for number in (299, 300)] == [16, 40]
    assert [values.number_of(values.of(number)) for number in (0, 299, 300)] == [0, 299, 300]
    for damaged in ("", "-", values.of(7)[:-1], values.of(7)[:-1] + "\0"):
        assert values.number_of(damaged) == -1


@pytest.mark.parametrize(
    ("lost", "named"),
    [
        ([3, 7, 8, 9], "3, 7 to 9 (4 in all)"),
        (range(0, 30, 2), "0, 2, 4, 6, 8, 10, 12, 14, 16, 18 and others up to 28 (15 in all)"),
    ],
)
def test_lost_writes_are_named(lost, named):
    kept = [number for number in range(30) if number not in lost]
    found = verdict([*kept, END], writes=[("ok", 0, 1)] * 30)
    assert found == ("invalid", f"r1 lost acknowledged writes {named}")
