"""Logs, without their entries.

A *reign* is the entries that one leader wrote. It records its term, its first index, and the reign
before it in that leader's log. By the Log Matching Property, the reign and the index of a log's
last entry then determine the whole log.
"""

from raftlab_model.calibrated.simulator.state import MAX_REIGNS, Replica, World


def begin_reign(w: World, r: Replica) -> None:
    """Append the empty entry with which a leader starts its term."""
    if w.reigns == MAX_REIGNS:
        w.over = True
        return
    r.last_index += 1
    w.reign_term[w.reigns] = r.term
    w.reign_first[w.reigns] = r.last_index
    w.reign_before[w.reigns] = r.reign
    r.reign = w.reigns
    w.reigns += 1


def reign_at(w: World, reign: int, index: int) -> int:
    """The reign of the entry at `index`, in a log that ends in `reign`."""
    while index < w.reign_first[reign]:
        reign = w.reign_before[reign]
    return reign


def has_entry(w: World, r: Replica, reign: int, index: int) -> bool:
    return index <= r.last_index and reign_at(w, r.reign, index) == reign


def common_length(w: World, r: Replica, reign: int, index: int) -> int:
    """The index up to which r's log equals the one that ends at `reign` and `index`."""
    index = min(index, r.last_index)
    while True:
        own, other = reign_at(w, r.reign, index), reign_at(w, reign, index)
        if own == other:
            return index
        index = max(w.reign_first[own], w.reign_first[other]) - 1


def is_up_to_date(w: World, r: Replica, reign: int, index: int) -> bool:
    """Whether a log that ends at `reign` and `index` is at least as recent as r's."""
    term, own_term = w.reign_term[reign], w.reign_term[r.reign]
    return term > own_term or (term == own_term and index >= r.last_index)
