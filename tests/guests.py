"""QEMU guests for tests and benchmarks, always under software emulation."""

import contextlib
import shlex
import tomllib

from raftlab_records.errors import RaftlabError
from raftlab_records.progress import silent
from raftlab_testbed.backends.leftovers import Claim
from raftlab_testbed.backends.ssh.power import await_login
from raftlab_testbed.backends.vm.backend import open_site
from raftlab_testbed.backends.vm.guest import Guest
from raftlab_testbed.backends.vm.requirements import check_machine
from raftlab_testbed.runner.campaign import load_campaign
from raftlab_testbed.runner.run import prepare
from tests.support import ROOT, require

EMULATED = {"accelerator": "tcg"}


def require_guests():
    try:
        check_machine()
    except RaftlabError as error:
        require(False, str(error))


def power_cuts(count, **tables):
    """The shipped example, with so many cuts, and with more keys in the given tables."""
    example = tomllib.loads((ROOT / "examples" / "power-cut.toml").read_text())
    example["faults"][0]["repeat"] = count
    changed = {name: example.get(name, {}) | keys for name, keys in tables.items()}
    return example | {"vm": EMULATED} | changed


class Shell:
    """Root's shell in one guest."""

    def __init__(self, guest, claim):
        self.guest, self.claim, self.login = guest, claim, guest.login()

    def __call__(self, script, data=b"", expect=0):
        """Its output. With `expect` None, any exit code will do."""
        with contextlib.closing(self.login.run(shlex.join(["sh", "-ec", script]))) as command:
            command.set_timeout(1200)
            command.send(data)
            command.end_input()
            with command.output, command.errors:
                output, errors = command.output.read().decode(), command.errors.read().decode()
            assert expect in (None, command.exit_status(60)), f"{script}\n{output}{errors}"
        return output.strip()

    def write(self, path, text):
        self(f"cat > {path}", text.encode())

    def reboot(self):
        boot_id = "cat /proc/sys/kernel/random/boot_id"
        before = self(boot_id)
        self("systemctl reboot; sleep 600", expect=None)  # which ends when sshd is stopped
        self.login.close()
        self.login = await_login("the guest", self.guest.login, 600_000)
        assert self(boot_id) != before


@contextlib.contextmanager
def one_guest(logs, **vm):
    (point,) = load_campaign({"cluster": {"backend": "vm"}, "vm": EMULATED | vm}).points
    prepare(point, silent)
    claim = Claim()
    try:
        with open_site(point, claim, logs) as site:
            yield Shell(Guest("r1", site), claim)
    finally:
        claim.release()
