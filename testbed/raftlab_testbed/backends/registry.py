"""Backends by name, each imported only when it is used."""

import functools
import pkgutil

from raftlab_testbed.backends.base import Backend

_BACKENDS = {
    "local": "raftlab_testbed.backends.local:LocalBackend",
    "docker": "raftlab_testbed.backends.docker.backend:DockerBackend",
    "vm": "raftlab_testbed.backends.vm.backend:VmBackend",
    "ssh": "raftlab_testbed.backends.ssh.backend:SshBackend",
    "external": "raftlab_testbed.backends.external.backend:ExternalBackend",
}


@functools.cache
def backend_named(name: str) -> Backend:
    backend: Backend = pkgutil.resolve_name(_BACKENDS[name])()
    return backend
