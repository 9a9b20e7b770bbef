"""Breaks a live cluster, and times how it recovers.

`schedules` decides when a fault comes and which replica it hits, `injector` causes and undoes it,
and `recovery` follows it until its row can be written to repairs.csv. Between trials, `settling`
brings the cluster back to rest.
"""
