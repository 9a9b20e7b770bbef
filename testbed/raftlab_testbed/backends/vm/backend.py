"""Boots a point's guests in namespaces of their own, and removes it all again."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_records.progress import Progress, silent
from raftlab_testbed.backends.base import Deployment, refuse_other_systems
from raftlab_testbed.backends.child import Child
from raftlab_testbed.backends.host import Host
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.ssh.driver_files import DriverFiles
from raftlab_testbed.backends.switched import SwitchedNetwork
from raftlab_testbed.backends.vm.guest import GuestHost, Site
from raftlab_testbed.backends.vm.image import ensure_image
from raftlab_testbed.backends.vm.requirements import OWN_NAMESPACES, check_machine, tools_path
from raftlab_testbed.common.parallel import in_parallel
from raftlab_testbed.experiment.backend_settings import offers_kvm
from raftlab_testbed.experiment.point import CLIENT, Point
from raftlab_testbed.host.host_service import folder_prefix
from raftlab_testbed.network.addresses import ip_of

_ENTER = ("nsenter", "--user", "--net", "--preserve-credentials")


class VmBackend:
    def check(self, point: Point) -> None:
        refuse_other_systems(point)

    def prepare(self, point: Point, progress: Progress) -> None:
        check_machine()
        if point.settings.vm.accelerator == "kvm" and not offers_kvm():
            raise RaftlabError(
                'vm.accelerator: you may not use /dev/kvm. Join the kvm group, or set "tcg".'
            )
        _image(point, progress)

    @contextmanager
    def deploy(self, point: Point, claim: Claim, logs: Path) -> Iterator[Deployment]:
        with ExitStack() as stack:
            site = stack.enter_context(open_site(point, claim, logs))
            files = DriverFiles(point.driver.image_files())
            guests: dict[str, Host] = {}
            stack.callback(lambda: in_parallel(lambda host: host.close(), list(guests.values())))

            def boot(name: str) -> None:
                guests[name] = GuestHost(name, site, claim, files)

            in_parallel(boot, point.replicas)
            stream = Child("raftlab_testbed.host", claim.run_id, logs / "client.log", site.enter)
            client = stack.enter_context(closing(Host(CLIENT, ip_of(CLIENT), stream)))
            hosts = {name: guests[name] for name in point.replicas} | {CLIENT: client}
            network = SwitchedNetwork(point, site.hypervisor)
            for host in hosts.values():
                host.ports = network.ports
            versions = {"qemu": check_machine(), "ovs": site.hypervisor.call("version")}
            yield Deployment(hosts, network, versions | {"image": site.image.name}, cuts_power=True)


@contextmanager
def open_site(point: Point, claim: Claim, logs: Path) -> Iterator[Site]:
    """The namespaces with their switch, and a folder for the disks. No guest runs yet."""
    with tempfile.TemporaryDirectory(prefix=folder_prefix(claim.run_id)) as folder:
        child = Child(
            "raftlab_testbed.backends.vm.hypervisor",
            claim.run_id,
            logs / "hypervisor.log",
            within=["env", f"PATH={tools_path()}", *OWN_NAMESPACES],
            arguments=[folder, ",".join([*point.replicas, CLIENT])],
        )
        with ExitStack() as logins, closing(Host("the hypervisor", "", child)) as hypervisor:
            hypervisor.measure_clock()
            enter = [*_ENTER, f"--target={child.pid}"]
            places = _image(point), Path(folder), logs.absolute()
            yield Site(point, *places, hypervisor, enter, logins)


def _image(point: Point, progress: Progress = silent) -> Path:
    settings = point.settings.vm
    return ensure_image([*point.driver.packages, *settings.packages], settings.mirror, progress)
