"""The analytic model: a SAN with the real shapes of RAFT's delays, solved as a CTMC.

The paper's SANs cannot be calibrated, because an exponential timer fires early whatever its mean.
This one has the same three parts (the failure, RAFT's recovery and the client), but each activity
is a row of stages that follows the real law of its time.

Who times out first, and whether that splits the vote, has no closed form once the links differ. So
`failure.py`, `voters.py`, `ballot.py` and `client.py` state each outcome as a formula of the timers
and costs, and `paths.py` integrates the formulas over those. `net.py` turns the result into the
SAN. Nothing is taken from the simulator, so the two models check each other.

The chain is solved by its Laplace transform, which takes about as long for any number of states.
That matters, since a random timeout takes thousands of stages, and the client's fixed one up to two
million. The long run is the simulator's CTMC of what is down, with the mean failovers from this
model. `coverage.py` says which questions it declines.
"""

from raftlab_model.analytic.predictions import analyse

__all__ = ["analyse"]
