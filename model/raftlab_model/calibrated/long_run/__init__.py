"""A cluster in service: how often it is down, and how often it elects.

Real failures are too rare to simulate in a row. So `incidents` simulates single ones for their mean
costs, `chain` is the CTMC of what is down, and `quorums` says which majorities cannot commit.
`stalls` weights the simulated `stall_trials` by the observed `stall_lengths`. `service` sums up.
"""
