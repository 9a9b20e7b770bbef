"""Logs, without their entries, so that a log takes the same room however long it is.

A *reign* is the entries that one leader wrote. It records its term, its first index, and the reign
before it in that leader's log. By the Log Matching Property, the reign and the index of a log's
last entry then determine the whole log.
"""

from raftlab_model.calibrated.simulator.state import MAX_REIGNS, REIGNS_FULL, Replica, World

_AT_REST = 2  # entries, so that a log can lose one and still have one


def reset(r: Replica) -> None:
    r.log.last_index = r.log.commit = _AT_REST
    r.log.reign = 0


def begin_reign(w: World, r: Replica) -> None:
    """Append the empty entry with which a leader starts its term."""
    if w.reigns_begun == MAX_REIGNS:
        w.output.full = REIGNS_FULL
        return
    r.log.last_index += 1
    reign = w.reigns[w.reigns_begun]
    reign.term = r.term
    reign.first = r.log.last_index
    reign.before = r.log.reign
    r.log.reign = w.reigns_begun
    w.reigns_begun += 1


def reign_at(w: World, reign: int, index: int) -> int:
    """The reign of the entry at `index`, in a log that ends in `reign`."""
    while index < w.reigns[reign].first:
        reign = w.reigns[reign].before
    return reign


def has_entry(w: World, r: Replica, reign: int, index: int) -> bool:
    return index <= r.log.last_index and reign_at(w, r.log.reign, index) == reign


def common_length(w: World, r: Replica, reign: int, index: int) -> int:
    """The index up to which r's log equals the one that ends at `reign` and `index`."""
    index = min(index, r.log.last_index)
    while True:
        own, other = reign_at(w, r.log.reign, index), reign_at(w, reign, index)
        if own == other:
            return index
        index = max(w.reigns[own].first, w.reigns[other].first) - 1


def replace_log(w: World, r: Replica, reign: int, index: int, shared: int) -> None:
    """Give r the log that ends at `reign` and `index`, which equals its own up to `shared`."""
    r.log.last_index = index
    r.log.reign = reign_at(w, reign, index)
    # Only a power cut can take entries that r knew to be committed.
    r.log.commit = min(r.log.commit, shared)
    r.writes.answered_up_to = min(r.writes.answered_up_to, shared)


def is_up_to_date(w: World, r: Replica, reign: int, index: int) -> bool:
    """Whether a log that ends at `reign` and `index` is at least as recent as r's."""
    term, own_term = w.reigns[reign].term, w.reigns[r.log.reign].term
    return term > own_term or (term == own_term and index >= r.log.last_index)
