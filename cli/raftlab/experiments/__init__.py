"""Joins the testbed, which reads and runs experiments, to fitting, which may not import it.

`running`, `predicting` and `planning` each do so for one command, and `demo` tells the demo's
story. The TOML files are the demo's experiments and the one that `raftlab init` writes.
"""
