"""The probes, which observe a controller and carry out repairs.

`process`, `container` and `reboot` restart the controller as a whole. `bundles` watches Karaf's
bundles through `karaf` (SSH) or `jolokia`, and `health` watches a URL. `serving` asks whether
the controller does its job. The other modules are their helpers. A probe is imported only when
configured, which keeps the watchdog's memory small.
"""
