"""A RAFT model with the mechanisms of real clusters. docs/calibrated-model.md describes it.

A prediction takes the settings of a `Cluster`, the `Failures` to inject, and the *components*: the
costs that `raftlab fit` measured, which `read_calibrated` takes from a parameter file. Its timers
are not exponential, so latencies and outages are simulated. Times are in milliseconds.

`predictions` is the front, and returns `samples`. It runs the compiled `simulator` through
`simulation`, on a `world` that is filled from a `cluster` and the `components`,
which `scaling` adapts to its size.
`long_run` has the downtime in service. `stored`, `in_service` and `inputs` deal with the file.
"""

from raftlab_model.calibrated.cluster import Failures
from raftlab_model.calibrated.predictions import predict_failure
from raftlab_model.calibrated.stored import read_calibrated
from raftlab_records.systems.profile import RaftProfile

__all__ = ["Failures", "RaftProfile", "predict_failure", "read_calibrated"]
