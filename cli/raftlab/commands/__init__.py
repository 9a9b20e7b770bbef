"""The subcommands of `raftlab`: their options, and how they print their results.

Each module holds one command or a few related ones. They import the heavy packages only when a
command runs, which keeps `raftlab --help` fast.
"""
