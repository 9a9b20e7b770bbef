"""The kinds of event. Their order matters: code tells the groups apart by their last members."""

# Messages between replicas
APPEND, COMMIT, APPEND_REPLY, PRE_VOTE, PRE_VOTE_REPLY, VOTE, VOTE_REPLY = range(7)
TIMEOUT_NOW, READ_INDEX, READ_INDEX_REPLY, FORWARD = range(7, 11)
REQUEST, SYNCED, ADVANCE_TICKS = range(11, 14)  # what else goes into a replica's inbox
ELECTION_TIMER, HEARTBEAT_TIMER, WAKE = range(14, 17)  # a replica's timers
DUE, ANSWER, ATTEMPT_TIMER, POLL, FOUND = range(17, 22)  # for a client
FAULT, REPAIR, CHECK, CANCELLED = range(22, 26)  # for the trial
ROLE, WRITE = range(26, 28)  # only in traces
