"""What is asked of the models: a cluster, its parameters and one scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import Scope
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run.service import Service
from raftlab_model.calibrated.scaling import with_larger_values
from raftlab_model.san.arrays import Floats
from raftlab_records.formats.manifest import Scenario
from raftlab_records.formats.observed import Stalls

_HORIZON_TIMEOUTS = 20
_STATED_STALLS = 10_000  # a rate that a file states is exact, as if so many had been counted


@dataclass(frozen=True)
class Question:
    """The inputs of both models for one scenario: settings and parameters, never its results."""

    cluster: Cluster
    components: Components | None  # None: there is no calibrated model of this implementation
    service: Service
    failures: Failures | None = None  # None: steady writes
    leader: int | None = None  # of the steady writes, or before the first fault
    horizon_ms: float = 60_000.0  # to wait at least; for Poisson failures, how long they come
    scope: Scope | None = None  # None where a measurement is at hand to judge the answer

    @classmethod
    def of(
        cls, cluster: Cluster, file: ParameterFile, scenarios: Sequence[Scenario] = ()
    ) -> "Question":
        """That of steady writes. Poisson stalls among the `scenarios` go on in service too."""
        raft, service = cluster.raft, file.service(cluster.raft)
        if not cluster.bundle_can_fail:
            service = replace(service, rates=replace(service.rates, bundle_mttf=math.inf))
        if stated := stalls_of(scenarios):
            stalls = tuple((*own, *stated) for own in service.stalls or [()])
            service = replace(service, stalls=stalls)
        if not file.knows(raft):
            return cls(cluster, None, service)
        if own := file.own_profile(raft, cluster.raft_profile):
            cluster = replace(cluster, profile=replace(cluster.raft_profile, **own))
        known = file.calibrated(raft)
        more_bytes = cluster.value_bytes - known.cluster.value_bytes
        costs = with_larger_values(known.components, more_bytes)
        return cls(cluster, costs, service, scope=file.scope(raft))

    @property
    def of_reads(self) -> "Question":
        return replace(self, cluster=replace(self.cluster, times_reads=True))

    @property
    def costs(self) -> Components:
        """The components, for those who know that there is a calibration."""
        assert self.components is not None
        return self.components

    @property
    def alternatives(self) -> list["Question"]:
        """The same for each other set of rules that the system may have."""
        return [replace(self, cluster=cluster) for cluster in self.cluster.alternatives]

    def at_worst(self, outages_ms: Floats) -> Floats:
        """Predicted outages, longer by as much as the model fell short of its own calibration."""
        return self.scope.record.padded(outages_ms) if self.scope else outages_ms

    @property
    def longest_wait_ms(self) -> float:
        """A request that has no answer by then counts as never answered."""
        cluster = self.cluster
        timeouts_ms = _HORIZON_TIMEOUTS * cluster.silence_ms[1] + cluster.client_timeout_ms
        return max(self.horizon_ms, timeouts_ms + cluster.raft_profile.detector_ms)


def stalls_of(scenarios: Sequence[Scenario]) -> tuple[Stalls, ...]:
    return tuple(
        Stalls(
            cause,
            _STATED_STALLS,
            _STATED_STALLS * (each.mttf_ms + each.down_for_ms),
            ((each.down_for_ms, each.down_for_ms, _STATED_STALLS),),
        )
        for each in scenarios
        if each.mttf_ms and (cause := each.definition.stall_cause)
    )
