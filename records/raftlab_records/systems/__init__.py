"""What raftlab knows of each RAFT implementation, for the testbed, the models and the planner.

NAME.toml describes a system, `description` reads it into a `System`, and costs/NAME.toml is the
calibration that ships. NAME.py, if there is one, holds the arithmetic that data cannot say.

This file imports nothing, because agents and host daemons load `timers` and their start is timed.
"""
