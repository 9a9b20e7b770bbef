"""Watches a controller, repairs it, and records how long each repair took.

`watch` runs the watchdog, and `inject` causes failures to measure it. `probes` observe and repair,
`policy` decides when, `reporting` writes the trace and the metrics, and `service` connects them.
"""

from raftlab_watchdog.injection import inject
from raftlab_watchdog.service import watch

__all__ = ["inject", "watch"]
