"""Durations in what tools print, which is no table.

`ping`, `fio`, `prometheus`, `percentiles` (HdrHistogram, wrk) and `bar_charts` each read one kind
of output. `logs` takes durations from lines of text: `services` knows etcd's, ovsdb's and Akka's,
`jvm` the GC logs, `found` holds what they find, and `log_span` tells how long a log covers.
"""
