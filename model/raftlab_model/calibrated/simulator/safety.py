"""RAFT's safety rules (Figure 3 of the paper), checked in every trial.

Only a system that does not sync may break one, after a power cut.
"""

from raftlab_model.calibrated.simulator import log
from raftlab_model.calibrated.simulator.state import Client, Replica, World


def check_new_leader(w: World, r: Replica) -> None:
    """Before its reign begins: no one has led its term, and it has every acknowledged write."""
    if r.term > w.highest_led_term:
        w.highest_led_term = r.term
    elif not w.trial.two_leaders:
        for reign in range(w.reigns_begun):
            w.trial.two_leaders |= w.reigns[reign].term == r.term
    # Votes that were held up can still elect the leader of a term that is over.
    if r.term > w.acknowledged_term:
        w.trial.lost_write |= not log.has_entry(w, r, w.acknowledged_reign, w.acknowledged_index)


def check_acknowledged(w: World, r: Replica, c: Client) -> None:
    """All acknowledged writes lie in one log, so the last of them stands for the others."""
    if c.reign != w.acknowledged_reign:
        index = min(c.index, w.acknowledged_index)
        last = log.reign_at(w, w.acknowledged_reign, index)
        w.trial.lost_write |= log.reign_at(w, c.reign, index) != last
    if c.index > w.acknowledged_index or w.trial.lost_write:
        w.acknowledged_index = c.index
        w.acknowledged_reign = c.reign
        w.acknowledged_term = r.term
