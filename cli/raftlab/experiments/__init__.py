"""The experiments that ship with the command: `raftlab init`'s example, and the `demo`."""
