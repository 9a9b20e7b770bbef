"""Builds the probes that the settings ask for, importing only the libraries that they need."""

import threading
from typing import TYPE_CHECKING

from raftlab_records.formats.trace import Kind
from raftlab_watchdog.observation import Probe
from raftlab_watchdog.probes.bundles import BundleProbe
from raftlab_watchdog.probes.roll import Check, Roll
from raftlab_watchdog.settings import (
    Folder,
    HttpSettings,
    JolokiaSettings,
    KarafSettings,
    MemberSettings,
    ServingSettings,
    WatchdogSettings,
    secret_variables,
)

if TYPE_CHECKING:
    from raftlab_watchdog.probes.serving import ServingCheck


def controller_probe(
    settings: WatchdogSettings, folder: Folder, changed: threading.Event
) -> tuple[Kind, Probe | None]:
    if settings.process:
        from raftlab_watchdog.probes.process import ProcessProbe

        secrets = secret_variables(settings.model_dump())
        return "process", ProcessProbe(settings.process, folder, changed, secrets)
    if settings.systemd:
        from raftlab_watchdog.probes.unit import UnitProbe

        return "process", UnitProbe(settings.systemd)
    if settings.container:
        from raftlab_watchdog.probes.container import ContainerProbe

        return "hardware", ContainerProbe(settings.container)
    if settings.reboot:
        from raftlab_watchdog.probes.reboot import RebootProbe

        return "hardware", RebootProbe(settings.reboot, folder)
    return "", None


def console_probe(settings: WatchdogSettings, folder: Folder) -> Probe | None:
    return _console(settings.console, folder)


def bundle_probe(settings: WatchdogSettings, folder: Folder) -> BundleProbe | None:
    return _bundles(settings.console, folder)


def serving_check(table: ServingSettings | None, folder: Folder) -> "ServingCheck | None":
    if table is None:
        return None
    from raftlab_watchdog.probes.serving import ServingCheck

    return ServingCheck(table, folder)


def roll(settings: WatchdogSettings, folder: Folder) -> Roll | None:
    """Asks every member what the table with `peers` asks this one."""
    table = settings.serving or settings.console
    if table is None or not table.peers:
        return None
    return Roll({url: member_check(table.for_member(url), folder) for url in table.member_urls()})


def member_check(table: MemberSettings, folder: Folder) -> Check:
    serving = isinstance(table, ServingSettings) and serving_check(table, folder)
    check = serving or _console(table, folder)
    assert check is not None
    return check


def _console(table: MemberSettings | None, folder: Folder) -> Probe | None:
    if isinstance(table, HttpSettings):
        from raftlab_watchdog.probes.health import HttpProbe

        return HttpProbe(table, folder)
    return _bundles(table, folder)


def _bundles(table: MemberSettings | None, folder: Folder) -> BundleProbe | None:
    if isinstance(table, KarafSettings):
        from raftlab_watchdog.probes.karaf import KarafConsole

        return BundleProbe(KarafConsole(table, folder), table.bundles)
    if isinstance(table, JolokiaSettings):
        from raftlab_watchdog.probes.jolokia import JolokiaConsole

        return BundleProbe(JolokiaConsole(table, folder), table.bundles)
    return None
