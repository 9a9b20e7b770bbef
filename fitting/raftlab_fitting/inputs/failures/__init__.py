"""Tables of failures: an operator's incident log, and a watchdog's trace.

`columns` finds an incident log's columns, `incidents` reads its rows, and `traces` reads a trace.
"""
