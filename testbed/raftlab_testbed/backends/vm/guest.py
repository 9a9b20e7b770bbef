"""One guest: its disks and keys, its QEMU command, and its power switch."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import jinja2
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from raftlab_records.errors import RaftlabError
from raftlab_records.files import deploy_folder
from raftlab_testbed.backends.child import last_lines
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.ssh.connection import Login
from raftlab_testbed.backends.ssh.driver_files import DriverFiles
from raftlab_testbed.backends.ssh.host import RemoteHost
from raftlab_testbed.backends.ssh.machine import Machine
from raftlab_testbed.backends.ssh.openssh_login import OpenSshLogin
from raftlab_testbed.backends.vm.hypervisor import READY
from raftlab_testbed.backends.vm.requirements import QEMU
from raftlab_testbed.common.clock import Moment
from raftlab_testbed.common.tools import run_tool
from raftlab_testbed.experiment.backend_settings import SshSettings
from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.network.addresses import (
    control_ip_of,
    control_tap_of,
    interface_commands,
    ip_of,
    mac_of,
)

_KERNEL_OPTIONS = "root=/dev/vda rw console=ttyS0 quiet ipv6.disable=1 panic=-1"
# The cache of translated code would grow to 1 GB, and the mitigations halve an emulator's speed.
_ACCELERATORS = {
    "kvm": ["-accel", "kvm", "-cpu", "host", "-append", _KERNEL_OPTIONS],
    "tcg": ["-accel", "tcg,tb-size=128", "-append", f"{_KERNEL_OPTIONS} mitigations=off"],
}
_SECTOR_BYTES = 512


@dataclass(frozen=True)
class Site:
    """What the guests of one case share. `enter` runs a command in their namespaces."""

    point: Point
    image: Path
    folder: Path
    logs: Path
    hypervisor: Host
    enter: list[str]
    logins: ExitStack  # closed at the end, since ssh would wait for a guest that is gone


class Guest(Machine):
    """Made, booted and logged in to by its constructor."""

    def __init__(self, name: str, site: Site) -> None:
        self.destination, self._site = name, site
        self._files = site.folder / name
        self._files.mkdir()
        self._write_boot_disk()
        disks = ["-F", "raw", "-b", str(site.image / "disk"), str(self._files / "disk")]
        if (done := run_tool(["qemu-img", "create", "-f", "qcow2", *disks], 60)).returncode:
            raise RaftlabError(f"cannot make the disk of {name}: {done.stderr.strip()}")
        self.switch_on()
        super().__init__(name, SshSettings(hosts=[], client=CLIENT), self._files / "config")

    def login(self) -> Login:
        login = OpenSshLogin(self._files / "config", self.destination, self._site.enter)
        self._site.logins.callback(login.close)
        return login

    def switch_on(self) -> None:
        name, site = self.destination, self._site
        console, seconds = (
            site.logs / f"{name}-console.log",
            site.point.settings.cluster.ready_timeout,
        )
        try:
            site.hypervisor.call(
                "power_on", seconds / 1000, name=name, command=self._qemu(), console=str(console)
            )
        except RaftlabError as error:
            raise RaftlabError(f"{name} did not boot: {error} {last_lines(console)}") from error

    def switch_off(self) -> Moment:
        hypervisor = self._site.hypervisor
        return hypervisor.moment(*hypervisor.call("power_off", name=self.destination))

    def _note_installation(self, claim: Claim) -> None:
        """There is nothing to note, since the whole disk is removed."""

    def _qemu(self) -> list[str]:
        name, image, settings = self.destination, self._site.image, self._site.point.settings.vm
        files = str(self._files).replace(",", ",,")
        # Without vnet_hdr the guest computes its own checksums, which nothing on the way would.
        tap = "tap,script=no,downscript=no,vnet_hdr=off"
        return [
            *(QEMU, "-nodefaults", "-no-user-config", "-display", "none", "-serial", "stdio"),
            *_ACCELERATORS[settings.chosen_accelerator],
            *("-m", str(settings.memory_mb), "-smp", str(settings.cores)),
            *("-kernel", str(image / "kernel"), "-initrd", str(image / "initrd")),
            *("-drive", f"if=virtio,format=qcow2,file={files}/disk"),
            *("-drive", f"if=virtio,format=raw,readonly=on,file={files}/boot"),
            *("-netdev", f"{tap},id=raft,ifname={name}"),
            *("-device", f"virtio-net-pci,romfile=,netdev=raft,mac={mac_of(name)}"),
            *("-netdev", f"{tap},id=control,ifname={control_tap_of(name)}"),
            *("-device", "virtio-net-pci,romfile=,netdev=control"),
        ]

    def _write_boot_disk(self) -> None:
        name, files = self.destination, self._files
        (user_private, user_public), (host_private, host_public) = _key_pair(), _key_pair()
        address = control_ip_of(name, of_guest=True)
        links = interface_commands(name, [*self._site.point.replicas, CLIENT])
        links += [f"address add {address}/24 dev eth1", "link set eth1 up"]
        script = jinja2.Template((deploy_folder() / "vm" / "boot.sh.j2").read_text()).render(
            links=links,
            user_key=user_public,
            host_key=host_private,
            control_address=address,
            ready=READY,
        )
        (files / "boot").write_text(script + "\n" * (_SECTOR_BYTES - len(script) % _SECTOR_BYTES))
        (files / "key").touch(0o600)
        (files / "key").write_text(user_private)
        (files / "known_hosts").write_text(f"{address} {host_public}\n")
        folder = str(files).replace("%", "%%")
        (files / "config").write_text(
            f'HostName {address}\nUser root\nIdentityFile "{folder}/key"\nIdentityAgent none\n'
            f'UserKnownHostsFile "{folder}/known_hosts"\n'
        )


class GuestHost(RemoteHost):
    def __init__(self, name: str, site: Site, claim: Claim, files: DriverFiles) -> None:
        self.guest = Guest(name, site)
        super().__init__(name, ip_of(name), self.guest, site.point, claim, files)

    def power_off(self) -> Moment:
        with self._switching:
            self.call("flush")
            self.silenced = True
        moment = self.guest.switch_off()
        self._login.close()
        return moment

    def _switch_on(self) -> None:
        self.guest.switch_on()


def _key_pair() -> tuple[str, str]:
    """The private key and the public one, as OpenSSH writes them."""
    key, formats = Ed25519PrivateKey.generate(), serialization
    private = key.private_bytes(
        formats.Encoding.PEM, formats.PrivateFormat.OpenSSH, formats.NoEncryption()
    )
    public = key.public_key().public_bytes(formats.Encoding.OpenSSH, formats.PublicFormat.OpenSSH)
    return private.decode(), public.decode()
