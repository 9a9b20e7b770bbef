"""Tells systemd that the watchdog is ready, and then that it is alive. See sd_notify(3)."""

import os
import socket
from contextlib import suppress

# Three signs of life in each WatchdogSec, so that one may be late.
_SIGNS_IN_A_PERIOD = 3


class Notifier:
    """It takes systemd's variables out of the environment, since they are not the controller's."""

    def __init__(self) -> None:
        self._address = os.environ.pop("NOTIFY_SOCKET", "")
        os.environ.pop("WATCHDOG_PID", None)
        period_us = int(os.environ.pop("WATCHDOG_USEC", 0))
        self.interval_s = period_us / 1e6 / _SIGNS_IN_A_PERIOD or None  # None: none are expected

    def notify(self, state: str) -> None:
        if not self._address:
            return
        # If it does not arrive, systemd restarts the watchdog, which is all that could be done.
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line, suppress(OSError):
            line.sendto(state.encode(), self._address.replace("@", "\0", self._address[0] == "@"))
