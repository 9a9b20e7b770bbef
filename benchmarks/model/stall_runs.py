"""Observed stalls, simulated one after another as they come. Nothing is weighted."""

import numpy as np

from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run.incidents import horizon_ms
from raftlab_model.calibrated.long_run.stall_lengths import Lengths, ReplicaStalls
from raftlab_model.calibrated.simulation import leader_shares, simulate_stalls
from raftlab_model.calibrated.simulator import settings, state
from raftlab_model.san.arrays import Floats


def elections_within(
    cluster: Cluster,
    components: Components,
    stalls: ReplicaStalls,
    duration_ms: float,
    runs: int = 400,
) -> Floats:
    """The number of elections in each of some runs of `duration_ms` on a new cluster.

    Each run has rates and lengths of its own, drawn from what the observation allows.
    """
    rng, kinds, counts = np.random.default_rng(0), [], []
    for replica in range(cluster.replicas):
        for each in stalls[replica % len(stalls)]:
            lengths = Lengths.of(each)
            kind = settings.SLOW_SYNC if each.cause == "disk" else settings.KINDS.index("pause")
            kinds += [(replica, kind, ms) for ms in lengths.ms]
            counts.append(rng.poisson(lengths.rates(runs, rng)[1:] * duration_ms))
    picks = [rng.permutation(np.repeat(np.arange(len(kinds)), row)) for row in np.hstack(counts)]
    of_run = np.repeat(np.arange(runs), list(map(len, picks)))
    trials = np.zeros(len(of_run), state.Trial.dtype)
    trials["victim"], trials["kind"], trials["length"] = np.array(kinds)[np.concatenate(picks)].T
    trials["starts_run"] = np.diff(of_run, prepend=-1) > 0
    shares = leader_shares(cluster, components)
    trials["leader"] = rng.choice(cluster.replicas, len(trials), p=shares)
    horizon = horizon_ms(cluster) + trials["length"].max()
    elections = simulate_stalls(cluster, components, trials, horizon, 0)["elections"]
    return np.asarray(np.bincount(of_run, elections, runs), float)
