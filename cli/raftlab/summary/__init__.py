"""What the report and the terminal both say about a run.

`names` says what was run, `waits` what the client suffered, `trust` whether the model holds,
`downtime` what it expects in service, and `next_steps` what to do about it.
"""
