"""The RAFT model of Sakic and Kellerer, "Response Time and Availability Study of RAFT Consensus in
Distributed SDN Control Plane". sans.py states it in words.

`parameters.py` holds the paper's Table II, `sans.py` its three SANs, and `measures.py` composes and
solves them, after `lumping.py` has merged the states that behave alike. `links.py`, `by_replica.py`
and `link_simulation.py` extend the model to a delay for each link. `studies.py` recomputes the
paper's results. Times are in milliseconds.
"""
