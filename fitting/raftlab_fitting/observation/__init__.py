"""Evidence from an etcd in service, taken from its own metrics without writing to it.

`scrape` parses a page of metrics. Pages come from files (`saved`), or from a `watch` of each
member's `endpoint`, or are rebuilt from the `stored_series` that `prometheus` asks a server for.
`history` sorts them by member and finds restarts, and `clocks` tells how much time they cover.
`syncs`, `round_trips` and `leaders` each interpret one metric, and `summary` gathers the result.
"""
