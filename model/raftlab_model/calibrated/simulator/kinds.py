"""The kinds of event. Their order matters: code tells the groups apart by their last members."""

# Messages between replicas
APPEND, COMMIT, APPEND_REPLY, PRE_VOTE, PRE_VOTE_REPLY, VOTE, VOTE_REPLY = range(7)
TIMEOUT_NOW, FORWARD = range(7, 9)
REQUEST, SYNCED, ADVANCE_TICKS = range(9, 12)  # what else goes into a replica's inbox
ELECTION_TIMER, HEARTBEAT_TIMER, WAKE = range(12, 15)  # a replica's timers
DUE, ANSWER, ATTEMPT_TIMER, POLL, FOUND = range(15, 20)  # for a client
FAULT, REPAIR, CHECK, CANCELLED = range(20, 24)  # for the trial
ROLE, WRITE = range(24, 26)  # only in traces
