"""Loads a run directory for analysis.

`frames` reads each table into a pandas frame. `case_data` splits the frames by case, and translates
the case's settings into the calibrated model's `Cluster` and `Failures`.
"""
