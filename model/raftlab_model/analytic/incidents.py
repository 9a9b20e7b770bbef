"""What a failure costs the client in the long run, by the analytic model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raftlab_model.analytic.coverage import why_not_covered
from raftlab_model.analytic.failure import aftermath, deposed_at
from raftlab_model.analytic.laws import Laws
from raftlab_model.analytic.paths import integrate
from raftlab_model.analytic.points import Points
from raftlab_model.analytic.predictions import leader_shares
from raftlab_model.analytic.steps import Steps
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.long_run.chain import Kind
from raftlab_model.calibrated.long_run.incidents import (
    Incidents,
    crash_in_service,
    crash_rates,
    late_write_ms,
)
from raftlab_model.calibrated.long_run.quorums import utilisation
from raftlab_model.calibrated.long_run.service import Service
from raftlab_model.calibrated.predictions import mean_repair_ms
from raftlab_model.paper.parameters import PaperParameters
from raftlab_model.san.arrays import Floats

METHOD = "CTMC over replicas and zones that are down, with analytic failovers"

_POINTS = 1024
_RARE = 1e-3  # paths that add nothing to a mean


def why_not_in_service(cluster: Cluster, components: Components, service: Service) -> str | None:
    if any(service.stalls):
        return "the analytic model knows no stalls, and this cluster has some"
    return why_not_covered(cluster.kept_busy, components, Failures())


@dataclass(frozen=True)
class AnalyticIncidents(Incidents):
    @cached_property
    def leader_shares(self) -> Floats:
        return leader_shares(self.cluster.kept_busy, self.components)

    def kinds(self, rates: PaperParameters) -> dict[str, Kind]:
        """A replica that deposes the leader when it returns costs about one more failover."""
        kinds, per_ms = {}, crash_rates(self.cluster, rates)
        outages = {name: self.added_outages_ms(crash_in_service(name, rates)) for name in per_ms}
        # The client notices a deposed leader at once, as it does the quickest kind of crash.
        deposing_ms = min((float(each.mean()) for each in outages.values()), default=0.0)
        for name, rate in per_ms.items():
            failures = crash_in_service(name, rates)
            deposes = self._deposing_share(failures)
            error = 1.96 * float(outages[name].std()) / _POINTS**0.5
            kinds[name] = Kind(
                1 / rate,
                mean_repair_ms(self.cluster, self.components, failures, name),
                float(outages[name].mean()) + deposes * deposing_ms,
                deposes * deposing_ms,
                deposes,
                errors=(error, deposes * deposing_ms / 2, max(deposes / 2, 3 / _POINTS)),
            )
        return kinds

    def added_outages_ms(self, failures: Failures) -> Floats:
        """Evenly spaced quantiles. A fault that makes no write late adds nothing."""
        paths = integrate(self._laws, failures, _RARE)
        ends = Steps.joined(paths.of_client, self.leader_shares).ends
        added = ends.ends_at * (ends.ends_at > late_write_ms(self.cluster, self.components))
        # The writes that fell due meanwhile are late too, until the client has caught up.
        added /= 1 - utilisation(self.cluster.kept_busy, self.components)
        levels = (np.arange(_POINTS) + 0.5) / _POINTS
        return np.quantile(added, levels, weights=ends.weight, method="inverted_cdf")

    def _deposing_share(self, failures: Failures) -> float:
        if self.cluster.raft_profile.pre_vote:
            return 0.0
        laws, leader = self._laws, np.arange(_POINTS) % self.cluster.replicas
        away = aftermath(laws, replace(failures, target="follower"), leader).away
        gap_ms = np.maximum(laws.cluster.write_gap_ms, laws.cluster.quorum_round_trips[leader])
        wait_ms = np.minimum(gap_ms, laws.cluster.heartbeat_ms) * laws.uniform()
        return float(np.isfinite(deposed_at(laws, leader, away, lambda at: at + wait_ms)).mean())

    @property
    def _laws(self) -> Laws:
        points = Points(_POINTS, np.random.default_rng(self.seed))
        return Laws(self.cluster.kept_busy, self.components, points)
