"""Reports what the watchdog saw and did.

`recorder` writes each event to the CSV trace and the log. `metrics` serves Prometheus through
`server`, and is imported only if the settings have a [metrics] table.
"""
