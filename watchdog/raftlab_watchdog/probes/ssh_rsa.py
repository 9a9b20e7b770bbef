"""The signature algorithm ssh-rsa (RSA with SHA-1), which paramiko 5 removed.

Karaf 4.2, and so ONOS 2.7, offers nothing else. It is our last choice, so a server that offers
anything better never gets it.
"""

from typing import Any

import paramiko
from cryptography.hazmat.primitives import hashes

_SSH_RSA = "ssh-rsa"


class _RsaKey(paramiko.RSAKey):
    HASHES = {**paramiko.RSAKey.HASHES, _SSH_RSA: hashes.SHA1}  # type: ignore[misc]  # noqa: RUF012


class SshRsaTransport(paramiko.Transport):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._key_info: dict[str, Any] = {**self._key_info, _SSH_RSA: _RsaKey}
        security = self.get_security_options()
        security.key_types = [*(name for name in security.key_types if name != _SSH_RSA), _SSH_RSA]

    @property
    def preferred_pubkeys(self) -> Any:
        """A server that signs only with ssh-rsa cannot check our SHA-2 signature either."""
        usual = super().preferred_pubkeys
        return (_SSH_RSA, *usual) if self.host_key_type == _SSH_RSA else usual


def with_ssh_rsa(key: paramiko.PKey) -> paramiko.PKey:
    """The same private key, able to sign for such a server."""
    if not isinstance(key, paramiko.RSAKey):
        return key
    able = _RsaKey(key=key.key)
    able.public_blob = key.public_blob
    return able
