"""Decides when to repair what, without any I/O, threads or clock.

`rules` is the state machine that turns observations into decisions, and `bundles` its part for the
bundles. `episodes` defines those decisions, and tracks the open failure and the repair attempts of
each bundle and the controller. `sight` tracks a console that does not answer. `serving` tells a
member that fails to serve from one that only lacks a majority, and `turns` keeps two members from
being restarted at once.
"""
