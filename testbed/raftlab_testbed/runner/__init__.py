"""Runs an experiment file from start to end.

`campaign` turns the file into cases, `run` takes them in turn and owns the run directory, and
`case` takes one from deployment to verdict. `doctor` says what this machine can run.
"""
