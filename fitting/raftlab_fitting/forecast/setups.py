"""The model's inputs for a case that has not run, with what an observation adds to them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raftlab_fitting.forecast.in_service import has_unexplained_elections
from raftlab_fitting.forecast.question import Question, stalls_of
from raftlab_fitting.parameter_file.sources import ChosenParameters
from raftlab_fitting.runs.settings import cluster_of
from raftlab_model.calibrated.cluster import Cluster
from raftlab_model.calibrated.simulator.settings import MAX_REPLICAS, MAX_WRITERS
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.manifest import CaseRecord, Scenario
from raftlab_records.formats.observed import EVERY_MEMBER, Observed
from raftlab_records.machine import usable_cores
from raftlab_records.systems.description import driver_options, is_version

_CLIENT_SECONDS = 0.5  # an observed load gets a client for each write that is due within this time


@dataclass(frozen=True)
class Inputs:
    """The steady writes' question, and sentences on what it took from elsewhere than the file."""

    question: Question
    notes: list[str]


def inputs_of(
    case: CaseRecord, experiment: Mapping[str, Any], source: ChosenParameters, writes: int = 0
) -> Inputs:
    """`experiment` is the file as written, and `writes` how many come before its faults.

    If the parameters hold an observation, the prediction is for the cluster that was observed,
    wherever the file does not say otherwise. Raises InputError if the links' delays are unknown.
    """
    setup, file = case.setup, source.file
    known, observed = file.calibrated(setup.raft), file.observed()
    options = driver_options(experiment.get("driver", {}), setup.raft)
    log_entries = max(known.cluster.log_entries, writes)
    cluster = replace(cluster_of(setup, options, usable_cores()), log_entries=log_entries)
    cluster, notes = _with_rules_in_force(cluster, options, observed, setup.version)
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
    states_load = {"pacing", "clients"} & set(experiment.get("workload", {}))
    return _inputs(cluster, source, notes, bool(states_load), case.scenarios)


def inputs_without_a_file(raft: str, source: ChosenParameters) -> Inputs:
    """The cluster that was calibrated on, with whatever an observation says of it instead."""
    known, observed = source.file.calibrated(raft), source.file.observed()
    cluster = known.cluster
    notes: list[str] = []
    has_rules = observed and (observed.pre_vote is not None or is_version(observed.version))
    if source.shipped or source.ideal or has_rules:
        cluster, notes = _with_rules_in_force(cluster, {}, observed)
    if observed and (size := len(_real_members(observed))) in range(3, MAX_REPLICAS + 1):
        cluster = replace(cluster, replicas=size)
    if observed and (linked := _with_observed_links(cluster, observed)):
        cluster = linked
        notes.append(_links_note(cluster))
    elif source.shipped or source.ideal or "delay" in known.replaced:
        notes.append(_delay_note(cluster))
    return _inputs(cluster, source, notes)


def _with_rules_in_force(
    cluster: Cluster,
    options: Mapping[str, Any],
    observed: Observed | None,
    installed: str | None = None,
) -> tuple[Cluster, list[str]]:
    """The cluster, and a sentence on the rules unless the [driver] `options` state them.

    An observation goes before the version that is `installed` here, since it is of the cluster
    that the question is about.
    """
    given = observed.pre_vote if observed else None
    version = options.get("version") or (observed.version if observed else installed)
    system = cluster.system
    rules = system.version_rules(version, {"pre_vote": given, **options})
    if not rules:
        return cluster, []
    cluster = replace(cluster, profile=replace(cluster.raft_profile, **rules))
    if {"pre_vote", "version"} & options.keys():
        return cluster, []
    known = version if is_version(version) else None
    if not system.pre_vote_flag:
        note = f"The elections are those of {system.name} {known}."
        return cluster, [note if known else system.unknown_version]
    state = "on" if rules["pre_vote"] else "off"
    if given is not None:
        return cluster, [f"Pre-vote is taken to be {state}, as the parameters say."]
    whose = f"{'of' if known else 'since'} {system.name} {known or system.assumed_version}"
    return cluster, [f"Pre-vote is taken to be {state}, the default {whose}."]


def _inputs(
    cluster: Cluster,
    source: ChosenParameters,
    notes: list[str],
    states_load: bool = False,
    scenarios: Sequence[Scenario] = (),
) -> Inputs:
    observed = source.file.observed()
    if observed and (rate := observed.writes_per_s) and not states_load:
        clients = min(math.ceil(rate * _CLIENT_SECONDS) + 1, MAX_WRITERS)
        cluster = replace(cluster, write_gap_ms=1000 / rate, poisson_writes=True, clients=clients)
        notes.append(f"Writes come at random, at the observed {rate:,.4g} a second.")
    if stalls_of(scenarios):
        notes.append("The file's Poisson stalls are taken as those of every replica in service.")
    question = Question.of(cluster, source.file, scenarios)
    if question.cluster.raft_profile != cluster.raft_profile:
        notes.append("It elects as the profile in the parameters says.")
    if observed and question.scope and has_unexplained_elections(question, observed):
        question = replace(question, scope=replace(question.scope, unexplained_elections=True))
    if observed and source.shipped and question.scope:
        question = replace(question, scope=replace(question.scope, shared_cores=()))
    return Inputs(question, notes + _sync_notes(question))


def _links_note(cluster: Cluster) -> str:
    mean = format_duration(float(cluster.round_trips.mean()), 3)
    return f"The links are the observed ones, with a mean round trip of {mean}."


def _delay_note(cluster: Cluster) -> str:
    delay = format_duration(float(cluster.links.mean()), 3)
    return f"Every link has the delay in the parameters: {delay} one way."


def _sync_notes(question: Question) -> list[str]:
    cluster, syncs = question.cluster, question.costs.get("sync_time")
    if not (syncs and syncs.mean and cluster.raft_profile.syncs):
        return []
    added = " on top of disk.sync" if cluster.disk_sync_ms else ""
    return [f"Syncs take {format_duration(syncs.mean, 3)}{added}, as the parameters say."]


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
