"""Replicas on the user's own machines, reached over SSH.

`login` makes a `connection`: with the ssh command (`openssh_config`, `openssh_login`), or failing
that with `paramiko_login`. `machine` checks a host and installs the archive that `libraries` packs,
and the `driver_files`. Every remote command is a `session` that runs a function of `bootstrap`.
"""
