"""How a stochastic activity network (SAN) is described, and what its description means.

A model is written with `definition.py`, `delays.py` and `marking.py`. `firing.py` applies the
firing rules to one marking, `lookup.py` evaluates a model's functions on arrays of markings, and
`symmetry.py` merges markings that differ only in the order of interchangeable members. `drawing.py`
writes a SAN for Graphviz. Nothing here solves a model.
"""
