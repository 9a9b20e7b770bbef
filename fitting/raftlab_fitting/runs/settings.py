"""A case's settings in the calibrated model's terms. The case need not have run."""

import re
from typing import Any

import numpy as np

from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_records.formats.manifest import COUNTED_TARGETS, Scenario, Setup
from raftlab_records.systems.description import built_in_names, profile_of, summary_of

_ONE_KERNEL = ("local", "docker")  # there a hardware fault only kills processes
_SECRET = re.compile(
    r"password|passphrase|secret|token|credential|authorization|\.commands\.|\.power_o", re.I
)


def may_be_secret(key: str) -> bool:
    """Whether a setting must stay out of what gets passed around. A command may hold a password."""
    return bool(_SECRET.search(key))


def cluster_of(setup: Setup, options: dict[str, Any], cores: int) -> Cluster:
    """`options` are the driver's, and `cores` those of the machine that runs the experiment.

    Links that are measured as they are get no delay, for the caller to fill in. Raises InputError
    if the model cannot take the settings.
    """
    one_kernel = setup.backend in _ONE_KERNEL
    known = setup.raft in built_in_names() or setup.profile is not None
    return Cluster(
        raft=setup.raft,
        replicas=setup.replicas,
        election_ms=(setup.election_min_ms, setup.election_max_ms),
        heartbeat_ms=setup.heartbeat_ms,
        tick_ms=setup.tick_ms,
        delay_ms=tuple(map(tuple, setup.delay_ms)) if setup.delay_ms else 0.0,
        jitter_ms=setup.jitter_ms,
        client_delay_ms=setup.client_delay_ms,
        entry=setup.entry,
        write_gap_ms=1000 / (setup.rate_per_s * (1 - setup.reads)) if setup.rate_per_s else 0.0,
        client_timeout_ms=setup.client_timeout_ms,
        retry_pause_ms=setup.retry_pause_ms,
        watchdog=setup.watchdog,
        poll_ms=setup.poll_ms,
        shared_cores=cores if one_kernel or setup.accelerator else 0,
        silent_hardware=not one_kernel,
        profile=profile_of(setup.raft, options, setup.profile) if known else None,
        zones=tuple(setup.zones or ()),
        client_delays_ms=tuple(setup.client_delays_ms or ()),
        clients=setup.clients,
        poisson_writes=setup.pacing == "poisson",
        disk_sync_ms=setup.disk_sync_ms,
        retry=setup.retry,
        give_up_ms=setup.give_up_ms,
        has_bundle=setup.has_bundle is not False,
        description=summary_of(setup.system) if setup.system else "",
        reads=setup.reads,
        read=setup.read,
        loss=setup.loss,
        reorders=setup.reorder,
        value_bytes=setup.value_bytes,
    )


def failures_of(scenario: Scenario) -> Failures:
    return Failures(
        schedule=scenario.schedule,
        kind=scenario.kind,
        target="random" if scenario.target in COUNTED_TARGETS else scenario.target,
        count=scenario.failures,
        window_ms=scenario.burst_window_ms,
        mttf_ms=scenario.mttf_ms or np.inf,
        down_for_ms=scenario.down_for_ms,
        partition=scenario.partition,
        repeat=scenario.repeat,
        peer=scenario.peer or "",
        link_delay_ms=scenario.link_delay_ms or 0.0,
    )
