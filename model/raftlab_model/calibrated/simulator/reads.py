"""What a replica does with a client's read.

A local read is answered at once. A linearizable one is ReadIndex, from section 6.4 of Ongaro's
thesis: the replica asks its leader for the commit index, which the leader tells once a majority has
answered a later heartbeat. As in etcd, a replica asks once at a time, for all reads that wait.
"""

from raftlab_model.calibrated.simulator import kinds, replication
from raftlab_model.calibrated.simulator.clients import FORWARDED, HELD, PROPOSED, answer
from raftlab_model.calibrated.simulator.network import send
from raftlab_model.calibrated.simulator.state import LEADER, NONE, Event, Replica, World


def reset(r: Replica) -> None:
    r.reads.may_have_some = r.reads.is_asking = False
    r.reads.askers = 0


def receive(w: World, r: Replica, event: Event) -> None:
    """A client's request, a follower's question, or the leader's answer to that."""
    if event.kind == kinds.READ_INDEX:
        if r.role == LEADER:
            _take_question(r, event.source, event.attempt)
    elif event.kind == kinds.READ_INDEX_REPLY:
        _take_answer(w, r, event.attempt, event.commit)
    elif event.attempt == w.clients[event.client].attempt:
        c = w.clients[event.client]
        if w.workload.linearizable or not _can_read_locally(w, r):
            c.state = HELD
            r.reads.may_have_some = True
        else:
            answer(w, r, c, True, w.now)


def serve(w: World, r: Replica) -> None:
    """After r has handled events."""
    if r.role == LEADER and r.reads.askers:
        _answer_questions(w, r)
    if r.reads.may_have_some and r.writes.serves:
        _serve_clients(w, r)
    if r.role == LEADER and r.reads.askers:
        _start_round(w, r)


def _can_read_locally(w: World, r: Replica) -> bool:
    is_behind = w.profile.reads_wait_for_log and r.log.commit < r.log.last_index
    return r.writes.serves and not is_behind


def _serve_clients(w: World, r: Replica) -> None:
    own = r.reads
    has_new_leader = r.leader != NONE and (r.leader != own.asked or r.term != own.asked_in)
    was_in_vain = own.is_asking and has_new_leader
    own.is_asking = own.is_asking and not was_in_vain
    own.may_have_some = asks = False
    for number in range(w.workload.writers, w.workload.clients):
        c = w.clients[number]
        if c.replica != r.id or not HELD <= c.state <= PROPOSED:
            continue
        if not w.workload.linearizable and not _can_read_locally(w, r):
            own.may_have_some = True
        elif not w.workload.linearizable or (c.state == PROPOSED and c.index <= r.log.commit):
            answer(w, r, c, True, max(w.now, r.disk.applied_at))
        elif (c.state == FORWARDED and was_in_vain) or (
            r.leader == NONE and not w.profile.holds_writes
        ):
            answer(w, r, c, False, w.now)
        else:
            own.may_have_some = True
            if c.state == HELD and not own.is_asking:
                c.state, asks = FORWARDED, True
    if asks:
        _ask(w, r)


def _ask(w: World, r: Replica) -> None:
    own = r.reads
    own.is_asking, own.asked, own.asked_in = True, r.leader, r.term
    own.questions += 1
    if r.role == LEADER:
        _take_question(r, r.id, own.questions)
    elif r.leader != NONE:
        send(w, r, kinds.READ_INDEX, r.leader, w.now + w.costs.forward).attempt = own.questions


def _take_question(leader: Replica, asker: int, question: int) -> None:
    leader.reads.askers |= 1 << asker
    leader.reads.question[asker] = question
    leader.reads.awaited_round[asker] = NONE


def _start_round(w: World, r: Replica) -> None:
    """A leader knows what is committed only once it has committed an entry of its own."""
    own, is_needed = r.reads, False
    if r.log.commit < w.reigns[r.log.reign].first:
        return
    for asker in range(w.group.size):
        if own.askers >> asker & 1 and own.awaited_round[asker] == NONE:
            own.awaited_round[asker], own.index[asker] = r.followers.round + 1, r.log.commit
            is_needed = True
    if is_needed:
        r.followers.round += 1
        replication.broadcast_heartbeat(w, r)


def _answer_questions(w: World, r: Replica) -> None:
    own = r.reads
    for asker in range(w.group.size):
        if not own.askers >> asker & 1 or own.awaited_round[asker] == NONE:
            continue
        heard = 1
        for peer in range(w.group.size):
            heard += peer != r.id and r.followers.answered_round[peer] >= own.awaited_round[asker]
        if heard < w.group.majority:
            continue
        own.askers &= ~(1 << asker)
        if asker == r.id:
            _take_answer(w, r, own.question[asker], own.index[asker])
        else:
            reply = send(w, r, kinds.READ_INDEX_REPLY, asker, w.now)
            reply.attempt, reply.commit = own.question[asker], own.index[asker]


def _take_answer(w: World, r: Replica, question: int, index: int) -> None:
    if not r.reads.is_asking or question != r.reads.questions:
        return
    r.reads.is_asking = False
    for number in range(w.workload.writers, w.workload.clients):
        c = w.clients[number]
        if c.replica == r.id and c.state == FORWARDED:
            c.state, c.index = PROPOSED, index
