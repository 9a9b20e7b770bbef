import pytest

from raftlab_testbed.cluster.verdict import LAST_MARKER, Ledger, judge

END = LAST_MARKER


def verdict(*histories, outcomes=("ok", "ok", "unknown", "failed"), clients=(0, 1, 0, 0)):
    ledger = Ledger()
    for number in reversed(range(len(outcomes))):
        ledger.record(number, clients[number], outcomes[number])
    return judge(ledger, [(f"r{n}", history) for n, history in enumerate(histories, 1)])


@pytest.mark.parametrize("history", [[0, 1, END], [1, 0, 2, END], [2, 0, 1, END]])
def test_a_write_with_no_answer_may_be_anywhere_or_nowhere(history):
    assert verdict(history, history)[0] == "valid"


@pytest.mark.parametrize(
    ("second", "reason"),
    [
        ([0, END], "r2 lost acknowledged write 1"),
        ([1, 0, END], "differ at position 0"),
        ([0, 1, 1, END], "applied write 1 twice"),
        ([0, 1, 3, END], "which was refused"),
        ([0, 1, 9, END], "never sent"),
        ([1], "differ at position 0"),
    ],
)
def test_invalid(second, reason):
    found, why = verdict([0, 1, END], second)
    assert found == "invalid"
    assert reason in why


def test_one_clients_writes_keep_their_order_even_if_all_replicas_agree():
    assert verdict([1, 0, END], [1, 0, END], clients=(0, 0, 0, 0))[0] == "invalid"


@pytest.mark.parametrize("second", [None, [], [0]])
def test_a_replica_that_is_behind_or_silent_makes_it_unknown(second):
    assert verdict([0, 1, END], second)[0] == "unknown"


def test_a_lost_write_outweighs_a_silent_replica():
    assert verdict(None, [0, END])[0] == "invalid"
