"""Whether raftlab holds up: many faults, a killed runner, a full disk, and a starved cluster."""
