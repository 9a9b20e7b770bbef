"""The continuous-time Markov chain of a SAN whose delays are all phase-type.

`reachability.py` finds the stable markings and the firings between them, and `ctmc.py` expands them
into states. `limits.py` refuses a chain that would not fit in memory, and `export.py` writes one
for the model checkers Storm and PRISM.
"""
