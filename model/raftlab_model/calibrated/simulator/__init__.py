"""A discrete-event simulation of named RAFT replicas, their disks, links and clients.

Rare tails take millions of elections, so this is compiled with numba. That allows only numbers and
fixed arrays: everything is in one `World` record, which every function takes as `w`. Its `settings`
are only read. Its `state` has a part for each module below, which that module resets for a trial.

    loop         runs trials, and hands each event to its owner
    trials       begins and ends a trial
    faults       breaks and repairs replicas
    writes       a replica's handling of a client's write
    reads        and of a read
    clients      the workload, and what it measures
    raft         roles and elections, with `timers` and a failure `detector`
    replication  copies a leader's `log` to its followers
    disk         syncs
    network      carries messages
    events       the queue of all `kinds` of event; those that must wait go into `backlogs`
    safety       checks RAFT's rules

Compiled code cannot raise, so an array that is full ends the call with `Output.full` set.
"""
