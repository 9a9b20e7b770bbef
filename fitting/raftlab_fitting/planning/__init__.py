"""Chooses the cluster that meets a deadline and, optionally, goals for downtime and elections.

`search` is the front, and returns `results`. A `request` spans a `space` of `layouts`, which are
sizes and placements, and `timers` that the system can run. Each combination is one of the
`designs`, which `judging` holds against the goals in one of the `scenarios`. `advice` says why one
was chosen and what to distrust, and `sensitivity` which parameters matter. A `cluster_file` can be
the starting point, and `chosen` writes the choice as an experiment. `nearby` plans for other goals
too, with a `memory` of the simulations so far.
"""
