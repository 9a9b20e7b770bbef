"""Turns measurements into the parameters of both models.

`calibrate` pools the cases of runs and builds parameters.toml. It takes the cost of writes and
elections from `costs`, and restart and rejoin times from `restarts`. `incidents` estimates failure
rates from a production incident log, because a run with injected faults cannot show them.
`service_files` enters a watchdog's trace or ping's output, and `run_quality` the runs' flags.
"""
