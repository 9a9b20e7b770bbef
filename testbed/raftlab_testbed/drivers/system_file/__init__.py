"""Runs any server from its description: a command and three HTTP requests.

`reader` checks a user's file on the runner. What it returns is plain data, which reaches every host
as part of the driver's reference.
"""
