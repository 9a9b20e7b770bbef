"""Turns a failed request to a member into the setting that has to change."""

import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager

from raftlab_records.errors import RaftlabError
from raftlab_testbed.drivers.base import NoAnswerError, RequestError
from raftlab_testbed.drivers.etcd.connection import EtcdConnection
from raftlab_testbed.drivers.etcd.gateway import DENIED, NO_USER, WRONG_LOGIN, Address

# OpenSSL's X509_V_ERR codes.
_WRONG_DATES = (9, 10)
_WRONG_NAME = (62, 64)
# See authMaintenanceServer.Status in etcdserver/api/v3rpc/maintenance.go.
_ROOT_ONLY = "3.4.42 to 3.4.45, 3.5.28 to 3.5.31 and 3.6.0 to 3.6.11"
_GRPC_ONLY = "If etcd runs with --listen-client-http-urls, put those URLs in external.endpoints."


@contextmanager
def explained_connection(address: Address) -> Iterator[EtcdConnection]:
    try:
        with closing(EtcdConnection(address)) as etcd:
            yield etcd
    except RequestError as error:
        said = str(error).rstrip(".")
        hint = _login_hint(address, said) or _transport_hint(address, error)
        raise RaftlabError(f"{address.endpoint}: {said}. {hint}") from error


def _login_hint(address: Address, said: str) -> str | None:
    if "CommonName" in said:
        return (
            "With user authentication on, etcd's JSON gateway takes no client certificate that "
            "has a common name. Give external.cert_file one without, and set external.user."
        )
    if NO_USER in said:
        return (
            "The cluster has user authentication on. "
            "Set external.user, and password_env or password_file."
        )
    if WRONG_LOGIN in said:
        source = "password_file" if address.password_file else "password_env"
        return f"Check external.user and external.{source}."
    user = address.user or "USER"
    if f"{DENIED} for kv/" in said:
        return (
            f"{user} needs a role with "
            "`etcdctl role grant-permission ROLE --prefix readwrite raftlab/`."
        )
    if DENIED in said:
        return (
            f"etcd {_ROOT_ONLY} give a member's status only to the role root. Run "
            f"`etcdctl user grant-role {user} root`, or upgrade to 3.5.32, 3.6.12 or newer."
        )
    return None


def _transport_hint(address: Address, error: Exception) -> str:
    said, cause = str(error), error.__cause__
    secure = address.endpoint.startswith("https")
    if isinstance(cause, ssl.SSLCertVerificationError):
        if cause.verify_code in _WRONG_NAME:
            return "Write it in external.endpoints with a name that its certificate lists."
        if cause.verify_code in _WRONG_DATES:
            return "Its certificate or its CA is out of date, or this machine's clock is wrong."
        return "Check external.ca_file: it must hold the CA that signed the member's certificate."
    if "Expected HTTP/" in said:
        return f"It does not speak HTTP/1.1. {_GRPC_ONLY}"
    if said.startswith("HTTP 404") or said == "Not Found":
        return (
            "It has no JSON gateway of etcd 3.4 or newer. "
            "With a configuration file, etcd 3.4 needs enable-grpc-gateway: true."
        )
    if cause is None and secure and any(word in said for word in ("connection", "tls:", "pipe")):
        return (
            "The member answered, but its gateway cannot reach the member itself. With "
            "--client-cert-auth, etcd's own --cert-file needs the key usage clientAuth too."
        )
    hung_up = isinstance(cause, ssl.SSLError | ConnectionResetError | BrokenPipeError)
    if not secure and (hung_up or "HTTPS server" in said):
        return "If it serves TLS, write it with https:// in external.endpoints."
    # In TLS 1.3 the handshake succeeds, and a client's certificate is refused only afterwards.
    if hung_up and ("ALERT" in said or isinstance(error, NoAnswerError)):
        hint = "It wants a client certificate: set external.cert_file and key_file."
        if address.cert_file:
            hint = "Check external.cert_file: etcd's --trusted-ca-file must vouch for it."
        # A port that serves only gRPC hangs up with no alert, and a reset can swallow an alert.
        return hint if "ALERT" in said else f"It may serve only gRPC. {_GRPC_ONLY} If not: {hint}"
    if hung_up:
        return "If it serves no TLS, write it with http:// in external.endpoints."
    if isinstance(cause, OSError):
        return "Check external.endpoints, and that the member runs."
    return "Is it a healthy member of etcd 3.4 or newer?"
