"""The model's inputs for a case that has not run, with what an observation adds to them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raftlab_fitting.parameter_file.sources import Source
from raftlab_fitting.prediction.forecast import Question
from raftlab_fitting.runs.settings import cluster_of
from raftlab_model.calibrated.cluster import Cluster
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import Case, driver_options
from raftlab_records.formats.observed import EVERY_MEMBER, Observed
from raftlab_records.machine import usable_cores


@dataclass(frozen=True)
class Inputs:
    """The steady writes' question, and sentences on what it took from elsewhere than the file."""

    question: Question
    notes: list[str]


def inputs_of(case: Case, experiment: Mapping[str, Any], source: Source) -> Inputs:
    """`experiment` is the file as written. Raises InputError if the links' delays are unknown.

    If the parameters hold an observation, the prediction is for the cluster that was observed,
    wherever the file does not say otherwise.
    """
    setup, file = case.setup, source.file
    known, observed = file.calibrated(setup.raft), file.observed()
    options, notes = driver_options(experiment.get("driver", {}), setup.raft), []
    if observed and observed.pre_vote is not None and "pre_vote" not in options:
        options = options | {"pre_vote": observed.pre_vote}
        notes.append(f"Pre-vote is {'on' if observed.pre_vote else 'off'}, as it was observed.")
    cluster = replace(
        cluster_of(setup, options, usable_cores()), log_entries=known.cluster.log_entries
    )
    if not {"delay", "matrix"} & set(experiment.get("network", {})):
        if observed and (linked := _with_observed_links(cluster, observed)):
            cluster = linked
            mean = format_duration(float(cluster.round_trips.mean()), 3)
            notes.append(f"The links are the observed ones, with a mean round trip of {mean}.")
        elif not setup.delay_ms:
            if (source.shipped and "delay" not in known.replaced) or source.ideal:
                raise InputError(
                    "network: the links of real machines are not known without a run. Give "
                    "--params from `raftlab observe`, from a fit of ping's output, or from a run "
                    "on them."
                )
            cluster = replace(cluster, delay_ms=known.cluster.delay_ms)
            delay = format_duration(float(cluster.links.mean()), 3)
            notes.append(f"Every link has the delay in the parameters: {delay} one way.")
    if syncs := known.components.get("sync_time"):
        added = " on top of disk.sync" if cluster.disk_sync_ms else ""
        if syncs.mean and cluster.raft_profile.syncs:
            notes.append(f"Syncs take the observed {format_duration(syncs.mean, 3)}{added}.")
    question = Question(cluster, known.components, file.service(setup.raft))
    return Inputs(replace(question, horizon_ms=setup.give_up_ms), notes)


def _with_observed_links(cluster: Cluster, observed: Observed) -> Cluster | None:
    """A link that was not seen gets the mean of the others, and so do all of another size."""
    if observed.round_trips_ms is None:
        return None
    real = [i for i, member in enumerate(observed.members) if member.name != EVERY_MEMBER]
    trips = np.array(observed.round_trips_ms, float)[np.ix_(real, real)]
    np.fill_diagonal(trips, np.nan)
    if np.isnan(trips).all():
        return None
    mean_ms = float(np.nanmean(trips))
    if len(real) != cluster.replicas:
        return replace(cluster, delay_ms=mean_ms / 2)
    trips = np.nan_to_num(np.where(np.isnan(trips), trips.T, trips), nan=mean_ms)
    return replace(cluster, delay_ms=tuple(map(tuple, (trips / 2).tolist())))
