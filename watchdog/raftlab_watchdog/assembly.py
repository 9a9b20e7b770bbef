"""Builds the probes that the settings ask for, importing only the libraries that they need."""

import threading
from typing import TYPE_CHECKING

from raftlab_records.formats.trace import Kind
from raftlab_watchdog.observation import Probe
from raftlab_watchdog.probes.bundles import BundleProbe
from raftlab_watchdog.settings import Folder, WatchdogSettings

if TYPE_CHECKING:
    from raftlab_watchdog.probes.serving import ServingCheck


def controller_probe(
    settings: WatchdogSettings, folder: Folder, changed: threading.Event
) -> tuple[Kind, Probe | None]:
    if settings.process:
        from raftlab_watchdog.probes.process import ProcessProbe

        return "process", ProcessProbe(settings.process, folder, changed)
    if settings.container:
        from raftlab_watchdog.probes.container import ContainerProbe

        return "hardware", ContainerProbe(settings.container)
    if settings.reboot:
        from raftlab_watchdog.probes.reboot import RebootProbe

        return "hardware", RebootProbe(settings.reboot, folder)
    return "", None


def console_probe(settings: WatchdogSettings, folder: Folder) -> Probe | None:
    if settings.http:
        from raftlab_watchdog.probes.http import HttpProbe

        return HttpProbe(settings.http, folder)
    return bundle_probe(settings, folder)


def serving_checks(
    settings: WatchdogSettings, folder: Folder
) -> "tuple[ServingCheck | None, ServingCheck | None]":
    """The check of the controller's own URL, and a second one for roll calls."""
    serving = settings.serving
    if serving is None:
        return None, None
    from raftlab_watchdog.probes.serving import ServingCheck

    return ServingCheck(serving, folder), ServingCheck(serving, folder) if serving.peers else None


def bundle_probe(settings: WatchdogSettings, folder: Folder) -> BundleProbe | None:
    if settings.karaf:
        from raftlab_watchdog.probes.karaf import KarafConsole

        return BundleProbe(KarafConsole(settings.karaf, folder), settings.karaf.bundles)
    if settings.jolokia:
        from raftlab_watchdog.probes.jolokia import JolokiaConsole

        return BundleProbe(JolokiaConsole(settings.jolokia, folder), settings.jolokia.bundles)
    return None
