"""The one path from settings to a forecast, which `predict`, `compare` and `plan` all take.

A `question` joins a cluster to the parameters. `limits` says when the model has no answer to it.
Otherwise `waits` gives the client's waits in a scenario, and `in_service` the long run.

`setups` makes the question for a case that has not run. `predict` asks it for each scenario of an
experiment, and returns `results`.
"""
