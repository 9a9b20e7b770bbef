"""The shipped unit in a guest, installed as the manual says, and what must hold of it there."""

import csv
import re

import tomli_w

from tests.support import ROOT, wait_until

PACKAGES = ["dbus", "polkitd", "procps"]
STATE = "/var/lib/raftlab-watchdog"
CHECKOUT = "/root/raftlab"
_SECONDS = 900

_CONTROLLERS_UNIT = """
[Service]
User=karaf
EnvironmentFile=/etc/raftlab-watchdog.env
ExecStart={}
SuccessExitStatus=143
[Install]
WantedBy=multi-user.target
"""


def documented_steps():
    """The commands that install the program, install the unit, check it, and add polkit's rule."""
    page = (ROOT / "docs" / "watchdog.md").read_text()
    section = page.partition("## Install")[2].partition("\n## ")[0]
    return re.findall(r"```text\n(.*?)```", section, re.DOTALL)


class Service:
    """The guest has the program and the user karaf. `pattern` matches the controller's command."""

    def __init__(self, shell, settings, pattern):
        self.shell, self._settings, self._pattern = shell, settings, pattern
        _, self._install, self._check, self._add_rule = documented_steps()

    def install(self, secrets, known_hosts=""):
        self.shell(f"mkdir -p {CHECKOUT}/deploy")
        for file in (ROOT / "deploy").glob("raftlab-watchdog.*"):
            self.shell.write(f"{CHECKOUT}/deploy/{file.name}", file.read_text())
        self.shell.write(f"{CHECKOUT}/watchdog.toml", tomli_w.dumps(self._settings))
        self.shell.write(f"{CHECKOUT}/watchdog.env", secrets)
        self.shell.write(f"{CHECKOUT}/known_hosts", known_hosts)
        self.shell(f"cd {CHECKOUT}\n{self._install}")
        # With Type=notify, systemctl has returned only now that the watchdog is ready.
        assert self.events("started") and self._property("ActiveState") == "active"
        self._await("ready", 1)
        found = self.shell(self._check)
        assert "FAILED" not in found and f"process: pid {self.controller()}" in found, found
        assert "NOTIFY_SOCKET" not in self.shell(f"cat /proc/{self.controller()}/environ")

    def trace(self):
        return self.shell(f"cat {STATE}/watchdog-trace.csv") + "\n"

    def events(self, name):
        return [row for row in csv.DictReader(self.trace().splitlines()) if row["event"] == name]

    def controller(self):
        (pid,) = self.shell(f"pgrep -u karaf -f '{self._pattern}'").split()
        return pid

    def kill_controller(self):
        """Returns the trace's row of the repair."""
        before, repairs = self.controller(), len(self.events("repaired"))
        self.shell(f"kill -KILL {before}")
        repaired = self._await("repaired", repairs + 1)
        assert repaired["kind"] == "process" and self.controller() != before
        return repaired

    def replace_watchdog(self, script):
        """`script` ends the watchdog. Another must come, and adopt the same controller."""
        controller, watchdog = self.controller(), self._property("MainPID")
        ready = len(self.events("ready"))
        self.shell(f"WATCHDOG={watchdog}\n{script}")
        self._await("ready", ready + 1)
        assert self._property("MainPID") != watchdog and self.controller() == controller

    def reboot(self):
        ready = len(self.events("ready"))
        self.shell.reboot()
        self._await("ready", ready + 1)
        assert self.controller() and self._property("ActiveState") == "active"

    def move_to_own_unit(self, settings):
        """`settings` have [systemd]. Without polkit's rule, the check must say so."""
        command = " ".join(self._settings["process"]["command"])
        self.shell.write("/etc/systemd/system/karaf.service", _CONTROLLERS_UNIT.format(command))
        self.shell.write(f"{STATE}/watchdog.toml", tomli_w.dumps(settings))
        self.shell(f"systemctl stop raftlab-watchdog; pkill -KILL -u karaf -f '{self._pattern}'")
        self.shell("systemctl enable --now karaf")
        assert "FAILED  systemd: Failed to start" in self.shell(self._check, expect=1)
        ready = len(self.events("ready"))
        self.shell(f"cd {CHECKOUT}\n{self._add_rule}systemctl start raftlab-watchdog")
        self._await("ready", ready + 1)
        assert "ok      systemd: this user may start it" in self.shell(self._check)

    def hang_controller(self):
        before, repairs = self.controller(), len(self.events("repaired"))
        self.shell(f"kill -STOP {before}")
        repaired = self._await("repaired", repairs + 1)
        assert self.events("action")[-1]["detail"] == "restart" and self.controller() != before
        return repaired

    def runs_in_own_unit(self):
        return self._property("MainPID", "karaf") == self.controller()

    def restarts(self):
        return int(self._property("NRestarts"))

    def _property(self, name, unit="raftlab-watchdog"):
        return self.shell(f"systemctl show --value --property={name} {unit}")

    def _await(self, event, count):
        try:
            rows = wait_until(lambda: self._after_a_pause(event)[count - 1 :], event, _SECONDS)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.shell('journalctl -n 40')}") from None
        return rows[0]

    def _after_a_pause(self, event):
        self.shell("sleep 1")  # each look takes CPU from an emulated guest
        return self.events(event)
