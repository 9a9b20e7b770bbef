"""Finds the smallest cluster that meets a deadline and an availability goal.

`designs` describes one candidate cluster and asks the calibrated model about it. `search` tries the
candidates, recommends one, and ranks the parameters by their effect on it.
"""
