"""Whether B is better or worse than A: two runs, or two cases of one run.

`sides` chooses the cases and lists the settings that differ. `lives` takes from each repetition
what a scenario measured, and `estimates` bounds its quantiles and counts. `drift` widens those
bounds by what changes from one cluster to the next, and `ratios` turns two of them into a verdict.
`diff` puts these together, as the classes of `results`.
"""
