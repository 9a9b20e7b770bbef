"""The numerical solvers of a Markov chain, and the simulator of a SAN.

`rewards.py` is the entry point for chains, and picks a method. Transient solutions come from
`uniformization.py` or `galerkin.py`, whose inner loops are in `kernels.py` and are compiled by
`native.py`. `steady.py` finds the steady state with `elimination.py` or `regeneration.py`.
`simulation.py` runs a SAN with any delays, and `estimates.py` gives its confidence intervals.
"""
