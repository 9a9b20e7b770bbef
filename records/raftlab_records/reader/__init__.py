"""The one reader of users' files: durations, incident logs, ping output and delay matrices.

`sheets` turns any file into rows of text, `table` finds the header, and `numbers` and `dates` read
the cells. An ambiguous file is never guessed at: the error names the flag that resolves it.
"""
