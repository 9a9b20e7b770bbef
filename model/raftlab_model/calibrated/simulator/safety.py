"""RAFT's safety rules (Figure 3 of the paper), checked in every trial.

Only a system that does not sync may break one, after a power cut.
"""

from raftlab_model.calibrated.simulator import log
from raftlab_model.calibrated.simulator.state import Client, Replica, World


def reset(w: World) -> None:
    w.safety.highest_led_term = 1
    w.safety.acknowledged_index = w.safety.acknowledged_reign = w.safety.acknowledged_term = 0
    w.trial.two_leaders = w.trial.lost_write = False


def check_new_leader(w: World, r: Replica) -> None:
    """Before its reign begins: no one has led its term, and it has every acknowledged write."""
    if r.term > w.safety.highest_led_term:
        w.safety.highest_led_term = r.term
    elif not w.trial.two_leaders:
        for reign in range(w.reigns_begun):
            w.trial.two_leaders |= w.reigns[reign].term == r.term
    # Delayed votes can elect the leader of a term that is over, which need not have later writes.
    if r.term > w.safety.acknowledged_term:
        reign, index = w.safety.acknowledged_reign, w.safety.acknowledged_index
        w.trial.lost_write |= not log.has_entry(w, r, reign, index)


def check_acknowledged(w: World, r: Replica, c: Client) -> None:
    """All acknowledged writes lie in one log, so the last of them stands for the others."""
    if c.reign != w.safety.acknowledged_reign:
        index = min(c.index, w.safety.acknowledged_index)
        last = log.reign_at(w, w.safety.acknowledged_reign, index)
        w.trial.lost_write |= log.reign_at(w, c.reign, index) != last
    if c.index > w.safety.acknowledged_index or w.trial.lost_write:
        w.safety.acknowledged_index = c.index
        w.safety.acknowledged_reign = c.reign
        w.safety.acknowledged_term = r.term
