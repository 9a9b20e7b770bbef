"""The rules of election for a cluster that has not run, by what is known of its version."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from raftlab_model.calibrated.cluster import Cluster
from raftlab_records.formats.observed import Observed
from raftlab_records.systems.description import is_version


def says_how_it_elects(observed: Observed | None) -> bool:
    return bool(observed and (observed.pre_vote is not None or is_version(observed.version)))


def with_rules_in_force(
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
