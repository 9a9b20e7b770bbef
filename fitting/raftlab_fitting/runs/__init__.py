"""Loads a run directory for analysis.

`frames` reads each table into a pandas frame, and `case_data` splits the frames by case. `settings`
translates a case into the calibrated model's terms, and `waits` sums up what its client suffered.
"""
