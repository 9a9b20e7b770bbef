"""A matrix of delays between replicas or zones.

`square`, `pairs` and `nested` each read one layout into `cells`, and `delays` turns those into
milliseconds.
"""

from raftlab_records.reader.matrix.delays import DelayMatrix, read_delay_matrix, read_matrix

__all__ = ["DelayMatrix", "read_delay_matrix", "read_matrix"]
