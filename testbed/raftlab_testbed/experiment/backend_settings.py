"""The tables of the experiment file that belong to one backend each."""

import ipaddress
import os
import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from raftlab_records.errors import InputError
from raftlab_records.faults import FaultName
from raftlab_records.settings import Settings


def _host_name(text: str) -> str:
    if not re.fullmatch(r"(\w[\w.-]*@)?\w[\w.-]*", text, re.ASCII):
        raise InputError(f"{text!r} is not a host name, an alias of ssh's, or user@ one of those.")
    return text


def _ipv4(text: str) -> str:
    return str(ipaddress.IPv4Address(text))


def _endpoint(text: str) -> str:
    if "@" in text:  # not quoted, since it may hold a password
        raise InputError("a URL takes no login. Use external.user with password_env instead.")
    url = urlsplit(text)
    extras = url.path.strip("/") or url.query or url.fragment
    if url.scheme not in ("http", "https") or not url.hostname or not url.port or extras:
        raise InputError(f"{text!r} is not a URL such as https://etcd-1.example:2379.")
    return f"{url.scheme}://{url.netloc}"


def _variable_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII):
        raise InputError("should be the name of an environment variable, not its value.")
    return text


HostName = Annotated[str, AfterValidator(_host_name)]
Command = Annotated[list[str], Field(min_length=1)]


class DockerSettings(Settings):
    base_image: str = "debian:bookworm-slim"
    """Debian or Ubuntu with Python 3.11 or newer, installed or installable."""
    wheels: str | None = None
    """A folder of wheels, for an engine that has no network."""
    image: str | None = None
    """An image built earlier. If its code is not this version's, a layer is added."""


def offers_kvm() -> bool:
    return os.access("/dev/kvm", os.R_OK | os.W_OK)


class VmSettings(Settings):
    accelerator: Literal["kvm", "tcg"] | None = None
    """tcg is software emulation. By default kvm, if this machine offers it."""
    memory_mb: int = Field(default=512, ge=256, le=2**20)
    """Of each guest."""
    cores: int = Field(default=1, ge=1, le=64)
    """Of each guest."""
    packages: list[Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9+.-]+$")]] = Field(
        default_factory=list
    )
    """Debian packages for the image, beside those that the system names."""
    mirror: Annotated[str, Field(pattern=r"^(https?|file)://[^\s@]+$")] | None = None
    """The URL of the Debian archive that the image is built from. It holds no login."""

    @property
    def chosen_accelerator(self) -> Literal["kvm", "tcg"]:
        return self.accelerator or ("kvm" if offers_kvm() else "tcg")


class SshHost(Settings):
    host: HostName
    address: Annotated[str, AfterValidator(_ipv4)] | None = None
    """Where the other hosts reach it. By default, the address that SSH arrived at."""
    power_off: Command | None = None
    """Run on this machine for a hardware fault, such as ["virsh", "destroy", "vm1"]."""
    power_on: Command | None = None


SshHostOrName = Annotated[
    SshHost,
    BeforeValidator(
        lambda given: {"host": given} if isinstance(given, str) else given,
        json_schema_input_type=str | SshHost,
    ),
]


class SshSettings(Settings):
    hosts: list[SshHostOrName]
    """Replicas take them in order."""
    client: HostName
    """Where the workload runs."""
    config: str = "~/.ssh/config"
    python: str = "python3"
    """On the hosts; 3.11 or newer."""
    folder: str = "~"
    """On the hosts: raftlab makes a folder of its own in it."""
    keep: bool = False
    """Leave the installation on the hosts, so that the next run starts sooner."""
    firewall: bool = True
    """Close the replicas' ports to machines that are not part of the run."""


class FaultCommands(Settings):
    """{replica}, {endpoint} and {host} in an argument stand for the target's."""

    inject: Command
    repair: Command


class ExternalSettings(Settings):
    endpoints: list[Annotated[str, AfterValidator(_endpoint)]]
    """The client URL of every member. They are r1, r2 and so on."""
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    user: str | None = Field(default=None, min_length=1)
    """For etcd's user authentication. Its role must read and write the prefix raftlab/."""
    password_env: Annotated[str, AfterValidator(_variable_name)] | None = None
    """The environment variable that holds the user's password."""
    password_file: str | None = Field(default=None, min_length=1)
    """Or the file that holds it."""
    quota_bytes: int | None = Field(default=None, gt=0)
    """The cluster's --quota-backend-bytes, if it cannot be read. If it can, the lower counts."""
    commands: dict[FaultName, FaultCommands] = Field(default_factory=dict)
    """By fault kind. No other fault is ever injected."""

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        passwords = bool(self.password_env) + bool(self.password_file)
        if self.user and passwords != 1:
            raise InputError("user needs either password_env or password_file.")
        if passwords and not self.user:
            raise InputError("a password needs a user.")
        if self.key_file and not self.cert_file:
            raise InputError("key_file needs cert_file.")
        return self
