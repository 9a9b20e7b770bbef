"""Is every acknowledged write on every replica, once, and in the same order?"""

from array import array
from collections.abc import Iterable, Sequence

from raftlab_records.formats.manifest import Verdict

# Writes outside the measurement have negative numbers.
FIRST_MARKER = -1
LAST_MARKER = -2

_OK, _FAILED, _UNKNOWN = 1, 2, 0  # a write with no row yet may also have been applied
_CODES = {"ok": _OK, "failed": _FAILED, "unknown": _UNKNOWN}


class Ledger:
    """What the clients were told: two bytes a write."""

    def __init__(self) -> None:
        self.outcomes = bytearray()
        self.clients = array("B")

    def record(self, number: int, client: int, outcome: str) -> None:
        missing = bytes(max(0, number + 1 - len(self.outcomes)))
        self.outcomes.extend(missing)
        self.clients.frombytes(missing)
        self.outcomes[number], self.clients[number] = _CODES[outcome], client


def judge(
    ledger: Ledger, histories: Iterable[tuple[str, Sequence[int] | None]]
) -> tuple[Verdict, str]:
    """`histories` holds what each replica applied, or None if it could not be read.

    A replica without the last marker write is only behind, so what it lacks is not lost.
    """
    longest: tuple[str, Sequence[int]] = ("", ())
    behind = []
    replicas = 0
    for replica, history in histories:
        replicas += 1
        if history is None or LAST_MARKER not in history:
            behind.append(replica)
        if history is None:
            continue
        if problem := _against_ledger(ledger, history, complete=replica not in behind):
            return "invalid", f"{replica} {problem}"
        for position, (ours, theirs) in enumerate(zip(history, longest[1], strict=False)):
            if ours != theirs:
                return "invalid", (
                    f"{replica} and {longest[0]} differ at position {position}: "
                    f"write {ours} against write {theirs}"
                )
        if len(history) > len(longest[1]):
            longest = (replica, history)
    if behind:
        return "unknown", f"{', '.join(behind)} could not be read back up to the last write"
    acknowledged = ledger.outcomes.count(_OK)
    reason = (
        f"all {acknowledged:,} acknowledged writes are on all {replicas} replicas, in one order"
    )
    if unknown := ledger.outcomes.count(_UNKNOWN):
        reason += f"; {unknown:,} more had no answer"
    return "valid", reason


def _against_ledger(ledger: Ledger, history: Sequence[int], complete: bool) -> str | None:
    seen = bytearray(len(ledger.outcomes))
    latest: dict[int, int] = {}  # by client: it waited for each write before it sent the next
    for number in history:
        if number < 0:
            continue
        if number >= len(seen):
            return f"holds write {number}, which was never sent"
        if seen[number]:
            return f"applied write {number} twice"
        seen[number] = 1
        if ledger.outcomes[number] == _FAILED:
            return f"holds write {number}, which was refused"
        if ledger.outcomes[number] == _OK:
            client = ledger.clients[number]
            if latest.get(client, -1) > number:
                return f"applied write {number} after write {latest[client]}, which was sent later"
            latest[client] = number
    if complete:
        lost = [n for n, outcome in enumerate(ledger.outcomes) if outcome == _OK and not seen[n]]
        if lost:
            return f"lost acknowledged write {lost[0]} ({len(lost):,} in all)"
    return None
