"""The kinds of event. Their order matters: code tells the groups apart by their last members."""

(
    # Between replicas
    APPEND,
    COMMIT,
    APPEND_REPLY,
    PRE_VOTE,
    PRE_VOTE_REPLY,
    VOTE,
    VOTE_REPLY,
    TIMEOUT_NOW,
    FORWARD,
    # Also for a replica's inbox
    REQUEST,
    SYNCED,
    ADVANCE_TICKS,
    # A replica's timers
    ELECTION_TIMER,
    HEARTBEAT_TIMER,
    WAKE,
    # For a client
    DUE,
    ANSWER,
    ATTEMPT_TIMER,
    POLL,
    FOUND,
    # For the fault injector
    FAULT,
    REPAIR,
    CHECK,
    # For no one
    CANCELLED,
    # Only in traces
    ROLE,
    WRITE,
) = range(26)
