"""Fits probability distributions to durations, some of which may be right-censored.

`sample` is the entry point. `censored` holds the data and its Kaplan-Meier estimate, `laws` the
distributions, `families` and `phase_type` their estimators, and `goodness` the goodness-of-fit and
drift tests. Nothing here knows about RAFT or run directories.
"""
