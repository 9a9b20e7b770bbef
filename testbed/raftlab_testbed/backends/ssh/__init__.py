"""Replicas on the user's own machines, reached over SSH.

`login` connects as the ssh command would. `machine` checks a host and installs the archive that
`libraries` packs, and the `driver_files`. Every remote command is a `session` that runs a function
of `bootstrap`.
"""
