"""A discrete-event simulation of named RAFT replicas, their disks, links and clients.

Rare tails take millions of elections, so this is compiled with numba. That allows only numbers and
fixed arrays: all state is one `World` record (`state`), which every function takes as `w`.

`loop` runs trials, and hands each event from `events` to its owner. `raft` is a replica's
protocol, with its log in `log` and its `timers`. `network` carries messages, `disk` syncs,
`clients` write, `writes` is what a replica does with a write, and `faults` breaks and repairs.
Messages wait in `backlogs`, and `safety` checks RAFT's rules. An array that is full ends the call
with `World.full` set.
"""
