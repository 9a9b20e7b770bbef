"""The model's inputs for a case that has not run, with what an observation adds to them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raftlab_fitting.parameter_file.sources import Source
from raftlab_fitting.prediction.forecast import Question
from raftlab_fitting.prediction.versions import says_how_it_elects, with_rules_in_force
from raftlab_fitting.runs.settings import cluster_of
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.simulator.state import MAX_REPLICAS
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
    options = driver_options(experiment.get("driver", {}), setup.raft)
    cluster = replace(
        cluster_of(setup, options, usable_cores()), log_entries=known.cluster.log_entries
    )
    cluster, notes = with_rules_in_force(cluster, options, observed, setup.version)
    if not {"delay", "matrix"} & set(experiment.get("network", {})):
        if observed and (linked := _with_observed_links(cluster, observed)):
            cluster = linked
            notes.append(_links_note(cluster))
        elif not setup.delay_ms:
            if (source.shipped and "delay" not in known.replaced) or source.ideal:
                raise InputError(
                    "network: the links of real machines are not known without a run. Give "
                    "--params from `raftlab observe`, from a fit of ping's output, or from a run "
                    "on them."
                )
            cluster = replace(cluster, delay_ms=known.cluster.delay_ms)
            notes.append(_delay_note(cluster))
    question = Question(cluster, known.components, file.service(setup.raft))
    notes += _sync_notes(cluster, known.components)
    return Inputs(replace(question, horizon_ms=setup.give_up_ms), notes)


def inputs_without_a_file(raft: str, source: Source) -> Inputs:
    """The cluster that was calibrated on, with whatever an observation says of it instead."""
    known, observed = source.file.calibrated(raft), source.file.observed()
    cluster = known.cluster
    notes: list[str] = []
    if source.shipped or source.ideal or says_how_it_elects(observed):
        cluster, notes = with_rules_in_force(cluster, {}, observed)
    if observed and (size := len(_real_members(observed))) in range(3, MAX_REPLICAS + 1):
        cluster = replace(cluster, replicas=size)
    if observed and (linked := _with_observed_links(cluster, observed)):
        cluster = linked
        notes.append(_links_note(cluster))
    elif source.shipped or source.ideal or "delay" in known.replaced:
        notes.append(_delay_note(cluster))
    question = Question(cluster, known.components, source.file.service(raft))
    return Inputs(question, notes + _sync_notes(cluster, known.components))


def _links_note(cluster: Cluster) -> str:
    mean = format_duration(float(cluster.round_trips.mean()), 3)
    return f"The links are the observed ones, with a mean round trip of {mean}."


def _delay_note(cluster: Cluster) -> str:
    delay = format_duration(float(cluster.links.mean()), 3)
    return f"Every link has the delay in the parameters: {delay} one way."


def _sync_notes(cluster: Cluster, components: Components) -> list[str]:
    syncs = components.get("sync_time")
    if not (syncs and syncs.mean and cluster.raft_profile.syncs):
        return []
    added = " on top of disk.sync" if cluster.disk_sync_ms else ""
    return [f"Syncs take the observed {format_duration(syncs.mean, 3)}{added}."]


def _real_members(observed: Observed) -> list[int]:
    return [i for i, member in enumerate(observed.members) if member.name != EVERY_MEMBER]


def _with_observed_links(cluster: Cluster, observed: Observed) -> Cluster | None:
    """A link that was not seen gets the mean of the others, and so do all of another size."""
    if observed.round_trips_ms is None:
        return None
    real = _real_members(observed)
    trips = np.array(observed.round_trips_ms, float)[np.ix_(real, real)]
    np.fill_diagonal(trips, np.nan)
    if np.isnan(trips).all():
        return None
    mean_ms = float(np.nanmean(trips))
    if len(real) != cluster.replicas:
        return replace(cluster, delay_ms=mean_ms / 2)
    trips = np.nan_to_num(np.where(np.isnan(trips), trips.T, trips), nan=mean_ms)
    return replace(cluster, delay_ms=tuple(map(tuple, (trips / 2).tolist())))
