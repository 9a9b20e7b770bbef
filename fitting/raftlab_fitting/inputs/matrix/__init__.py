"""A matrix of delays between replicas or zones.

`square`, `pairs` and `nested` each read one layout into `cells`, and `delays` turns those into
milliseconds.
"""

from raftlab_fitting.inputs.matrix.delays import read_delay_matrix, read_matrix

__all__ = ["read_delay_matrix", "read_matrix"]
