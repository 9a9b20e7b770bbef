"""Fits probability distributions to durations, which may be right-censored or binned.

`sample` fits single values and `histogram` fits bins. `censored` and `bins` hold the data, `laws`
the distributions, `families`, `binned_families` and `phase_type` their estimators, and `goodness`
the goodness-of-fit and drift tests. Nothing here knows about RAFT or run directories.
"""
