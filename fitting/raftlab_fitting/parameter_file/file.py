"""Parameters given as a file or as tables. Errors in them name the file that they came from."""

import math
import os
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from raftlab_fitting.parameter_file.logged_downtime import INCIDENTS, LoggedDowntime
from raftlab_fitting.parameter_file.provenance import EMULATED, ORIGIN, Provenance, Scope
from raftlab_fitting.parameter_file.tables import ZONE_KEYS, ZONES, refuse_unread
from raftlab_fitting.parameter_file.words import all_in_words, in_words, joined, starvation_once
from raftlab_model.calibrated import inputs
from raftlab_model.calibrated.cluster import Cluster, Failures
from raftlab_model.calibrated.components import COMPONENTS
from raftlab_model.calibrated.in_service import is_placeholder, measured_in_service
from raftlab_model.calibrated.long_run.incidents import crash_rates
from raftlab_model.calibrated.long_run.service import Service
from raftlab_model.calibrated.long_run.stall_lengths import stalls_in
from raftlab_model.calibrated.scaling import size_factor
from raftlab_model.calibrated.stored import (
    Calibrated,
    implementations,
    read_calibrated,
    table_name,
)
from raftlab_model.paper.parameters import PaperParameters
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.faults import WATCHED_CRASHES
from raftlab_records.formats.observed import Observed, read_observed
from raftlab_records.formats.parameters import ParameterTables, parameter_path, read_parameters
from raftlab_records.formats.trace import BUNDLE_DEBOUNCE_MS
from raftlab_records.systems.description import built_in_names, system_named
from raftlab_records.systems.profile import RaftProfile

_FEW_SAMPLES = 30


@dataclass(frozen=True)
class ParameterFile:
    """The parameters of both models, and what a prediction from them rests on.

    Whoever predicts from it should pass on `warnings`, and beside a downtime also
    `downtime_warnings`, `assumed_for_availability` and `logged_downtime`. A method that takes a
    `raft` or a `cluster` raises InputError unless the file `knows` that implementation.
    """

    tables: ParameterTables
    path: Path | None

    @classmethod
    def of(cls, given: "GivenParameters") -> "ParameterFile":
        if isinstance(given, ParameterFile):
            return given
        if isinstance(given, dict):
            return cls(given, None)
        path = parameter_path(given)
        if path != Path(given) and not path.exists():
            raise InputError(f"{path}: there is no such file. Make it with `raftlab fit {given}`.")
        return cls(read_parameters(path), path)

    @property
    def cases(self) -> list[str]:
        """The identities of the cases that the parameters were fitted on."""
        entry = self.tables.get(ORIGIN, {}).get("cases")
        return list(map(str, entry.value)) if entry and isinstance(entry.value, tuple) else []

    def paper(self, raft: str | None = None) -> PaperParameters:
        """The [paper] table; without bundle failures if the system `raft` has no bundle."""
        with self._errors_name_the_file("paper."):
            paper = PaperParameters.from_table(self.tables.get("paper", {}))
        if raft and not Cluster(raft=raft).bundle_can_fail:
            return replace(paper, bundle_mttf=math.inf)
        return paper

    def calibrated(self, raft: str | None) -> Calibrated:
        if raft not in self._calibrations:
            with self._errors_name_the_file():
                self._calibrations[raft] = read_calibrated(self.tables, raft)
        return self._calibrations[raft]

    @cached_property
    def _calibrations(self) -> dict[str | None, Calibrated]:
        """Those read so far. A plan asks for the same one hundreds of times."""
        return {}

    def observed(self) -> Observed | None:
        """The evidence from a cluster in service; None if the file has none."""
        with self._errors_name_the_file():
            return read_observed(self.tables)

    def service(self, raft: str) -> Service:
        """The failures and stalls of a cluster in service, for its long run."""
        means, entries = {}, dict(self.tables.get("paper", {}))
        for key, entry in self.tables.get(ZONES, {}).items():
            with self._errors_name_the_file(f"{ZONES}.{key}: "):
                means[f"zone_{key}_ms"] = ms = entry.duration()
                if not ms or (key == "repair" and math.isinf(ms)):
                    raise InputError("should be above zero, and a repair must end.")
            entries[f"zone_{key}_ms"] = entry
        intervals = {n: e.interval for n, e in entries.items() if e.interval and _is_rate(n)}
        # A trace's repair times include the debounce of the watchdog that wrote it.
        is_traced = measured_in_service(self.tables, "watchdog_bundle_repair")
        if system_named(raft).in_karaf and not is_traced:
            means["debounce_ms"] = BUNDLE_DEBOUNCE_MS
        return Service(self.paper(raft), stalls_in(self.observed()), **means, intervals=intervals)

    def scope(self, raft: str) -> Scope:
        known = self.calibrated(raft)
        settings, is_measured = known.measured, "write_cost" not in known.assumed
        return Scope(
            self.provenance(raft),
            tuple(settings["value_bytes"]) if is_measured else (),
            tuple(settings["write_gap"]),
            tuple(settings["clients"]),
            any(settings["loss"]),
            bool((logged := self.logged_downtime()) and logged.refutes_model),
            timeouts_ms=tuple(settings["election_min"]),
            shared_cores=tuple(settings["shared_cores"]),
            size_factor=size_factor(known.cluster, known.components) or 1.0,
        )

    def own_profile(self, raft: str, stated: RaftProfile) -> dict[str, Any]:
        """The fields of its stored profile that hold for any experiment.

        Left out are those that only record the options or the version of the calibration's runs.
        So is a rule that the runs left open, if the experiment's system is `stated` to have it.
        """
        profile = self.calibrated(raft).cluster.raft_profile
        options = next(iter(self.provenance(raft).driver_options), {})
        system = system_named(raft)
        recorded = system.option_rules(options)
        recorded |= {name: getattr(profile, name) for name in system.version_rules(None, {})}
        recorded |= {name: options[name] for name in recorded.keys() & options}
        own = {
            name: getattr(profile, name)
            for name, entry in self.tables.get(f"{table_name(raft)}.profile", {}).items()
            if name != "like" and (entry.source, entry.value) != ("setting", recorded.get(name))
        }
        for name in profile.undetermined:
            if getattr(stated, name) and name not in stated.undetermined:
                own.pop(name, None)
        if profile.undetermined:
            own["undetermined"] = tuple(name for name in profile.undetermined if name in own)
        return own

    def checked(self, *, for_emulation: bool = False) -> "ParameterFile":
        """Itself, if a prediction reads all of it, and may. Raises InputError if not."""
        with self._errors_name_the_file():
            refuse_unread(self.tables)
            if EMULATED in self.tables.get(ORIGIN, {}) and not for_emulation:
                raise InputError(
                    "its costs were measured under software emulation, and say nothing of a real "
                    "machine. Calibrate with KVM, or on another backend."
                )
        return self

    def knows(self, raft: str) -> bool:
        return raft.replace(".", "_") in implementations(self.tables)

    def provenance(self, raft: str) -> Provenance:
        """The flags, findings, driver options and sample sizes of the calibration of `raft`."""
        known = self.calibrated(raft)
        sizes = {
            name: component.n
            for name, component in known.components.items()
            if component.n and name not in known.assumed
        }
        with self._errors_name_the_file(f"{ORIGIN}."):
            return Provenance.read(self.tables.get(ORIGIN, {}), raft, sizes)

    def logged_downtime(self) -> LoggedDowntime | None:
        """The incident log's own time without a majority; None if no log was fitted."""
        if INCIDENTS not in self.tables:
            return None
        rates = self.paper()
        with self._errors_name_the_file(f"{INCIDENTS}."):
            return LoggedDowntime.read(self.tables[INCIDENTS], rates)

    def assumed_for_response(self, cluster: Cluster, failures: Failures | None) -> list[str]:
        """The unmeasured components behind the calibrated model's prediction of one scenario.

        `failures` is None for steady writes.
        """
        return self._unmeasured(cluster.raft, self.response_inputs(cluster, failures))

    def response_inputs(self, cluster: Cluster, failures: Failures | None) -> set[str]:
        return inputs.response_inputs(cluster, failures, self._mean_write_ms(cluster.raft))

    def assumed_for_availability(self, cluster: Cluster) -> list[str]:
        """The unmeasured inputs of the calibrated model's long-run unavailability.

        Each name is a key of [paper] or of [calibrated.RAFT]. `cluster.watchdog` matters.
        """
        occurring = set(crash_rates(cluster, self.paper()))
        read = inputs.availability_inputs(cluster, occurring, self._mean_write_ms(cluster.raft))
        if math.isinf(self.paper().data_plane_mttf):  # it is left out, rather than guessed
            read.remove("data_plane_mttf")
        names = self._unmeasured(cluster.raft, read)
        if cluster.zones:
            given = self.tables.get(ZONES, {})
            names += [f"{ZONES}.{key}" for key in ZONE_KEYS if key not in given]
        return names

    def assumed_rates(self, watchdog: bool, raft: str | None = None) -> list[str]:
        """The unmeasured failure rates and repair times behind the paper's model's availability."""
        paper, kinds = self.paper(raft), Cluster(raft=raft or "").crash_kinds
        names = [f"{kind}_mttf" for kind in reversed(kinds)]
        names += ["data_plane_mttf"] * math.isfinite(paper.data_plane_mttf)
        for kind in reversed(list(crash_rates(Cluster(), paper))):
            names.append(f"{'watchdog_' * (watchdog and kind in WATCHED_CRASHES)}{kind}_repair")
        return [name for name in names if self._assumed_in_paper(name)]

    def too_few_samples(self, cluster: Cluster, failures: Failures | None, level: float) -> str:
        """Why the calibration is too thin to vouch for the quantile at `level`; or empty."""
        needed, short = self.lacking_samples(cluster, failures, level)
        counts = " and ".join(f"{what} ({count:,})" for what, count in short.items())
        return f"too few {counts} were measured: {level:g} takes {needed:,}" if short else ""

    def lacking_samples(
        self, cluster: Cluster, failures: Failures | None, level: float
    ) -> tuple[int, dict[str, int]]:
        """How many samples the quantile at `level` takes, and the size of each that has fewer.

        The tail of a steady write is that of the sample, which must therefore reach `level`. That
        of a failover comes mostly from the timers, so the model is trusted for twice as many nines
        as the sample shows. Values that the user typed in are taken at their word.
        """
        odds = level / (1 - level)
        needed = math.ceil((math.sqrt(0.9 / (1 - level)) if failures else odds) - 1e-6)
        record, known = self.provenance(cluster.raft), self.calibrated(cluster.raft)
        samples = {cluster.read_cost: "reads"} if cluster.times_reads else {"write_cost": "writes"}
        if failures and inputs.needs_election(cluster, failures):
            samples["vote_cost"] = "failovers"
        if failures and inputs.loses_majority(cluster, failures):
            kinds = failures.definition.members
            samples |= {k.restart_cost: f"{k.name} restarts" for k in kinds if k.restarts}
        short = {}
        for name, what in samples.items():
            count = record.sample_sizes.get(name)
            entry = self.tables[table_name(cluster.raft)].get(name)
            if count is None and self.cases and is_placeholder(entry):
                count = None if name in known.replaced else 0
            if count is not None and name == "vote_cost":
                count = max(count, record.failovers)
            if count is not None and count < needed:
                short[what] = count
        return needed, short

    def warnings(
        self, raft: str, used: Container[str] = COMPONENTS, with_remarks: bool = True
    ) -> list[str]:
        """Sentences on what to distrust in predictions of `raft` from the components `used`.

        The remarks are the flags and the findings of the calibration's runs.
        """
        record, known = self.provenance(raft), self.calibrated(raft)
        found = []
        if with_remarks and (flags := _once(starvation_once(record.flags))):
            found.append(f"Run the calibration again, since its timings are in doubt. {flags}")
        if with_remarks and (findings := _once(record.findings)):
            found.append(f"Look into what the calibration's cluster did wrong. {findings}")
        if self.cases and not record.driver_options:
            found.append(
                "The parameter file does not record its runs' flags and driver options. "
                "Fit the runs again to add them."
            )
        if len(record.driver_options) > 1:
            found.append(f"The {raft} runs differ in their driver options. Fit them apart.")
        few = [
            f"{in_words(name)} ({n})"
            for name, n in record.sample_sizes.items()
            if n < _FEW_SAMPLES and name in used and len(known.components[name].quantiles) > 1
        ]
        if few:
            found.append(f"Run more trials: there are few samples of {joined(few)}.")
        if rules := all_in_words(known.cluster.raft_profile.undetermined):
            found.append(
                f"These rules of {raft} were not determined: {rules}. The model assumes textbook "
                "RAFT unless the runs speak against it, and its intervals span both answers. "
                "`raftlab identify` tells most rules, and more of its --trials the timer."
            )
        elif raft not in built_in_names() and known.cluster.profile is None:
            found.append(
                f"The calibrated model does not know how {raft} runs its elections, and assumes "
                "textbook RAFT. Its driver can say so with raft_profile()."
            )
        for name, source in known.replaced.items():
            if name != "delay":  # `compare` takes the delay of the run that it predicts
                mean = format_duration(self.tables["paper"][source].duration(), 3)
                found.append(
                    f"No run measured {in_words(name)}, so paper.{source} ({mean}) stands in."
                )
        return found

    def downtime_warnings(self) -> list[str]:
        """Sentences on what to distrust in a long-run unavailability."""
        logged = self.logged_downtime()
        found = [logged.warning() if logged else None]
        notes = (entry.note for entry in self.tables.get("paper", {}).values())
        if not logged and "from an incident log" in notes:
            found.append(
                "The parameter file does not record its incident log's own time without a "
                "majority, so the model is not checked against it. Fit the log again."
            )
        return [warning for warning in found if warning]

    def _mean_write_ms(self, raft: str) -> float:
        write = self.calibrated(raft).components.get("write_cost")
        return write.mean if write else 0.0

    def _unmeasured(self, raft: str, names: set[str]) -> list[str]:
        known = self.calibrated(raft)
        rates = (field.name for field in fields(PaperParameters) if field.name in names)
        components = (known.replaced.get(name, name) for name in names & known.assumed)
        return [*filter(self._assumed_in_paper, rates), *sorted(components)]

    def _assumed_in_paper(self, name: str) -> bool:
        entry = self.tables.get("paper", {}).get(name)
        return entry is None or entry.source == "assumed"

    @contextmanager
    def _errors_name_the_file(self, table: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path or 'The parameters'}: {table}{error}") from None


GivenParameters: TypeAlias = ParameterFile | ParameterTables | str | os.PathLike[str]


def _once(remarks: list[str]) -> str:
    """Remarks of the form "CASE: text". Those that differ only in their replica become one."""
    replicas: dict[tuple[str, str], list[str]] = {}
    for remark in remarks:
        before, *named = re.split(r"(?<=: )(r\d+)(?= )", remark.rstrip("."), maxsplit=1)
        replica, after = named or ("", "")
        replicas.setdefault((before, after), []).append(replica)
    return " ".join(
        f"Case {before}{'each of ' * (len({*names}) > 1)}{joined(names)}{after}."
        for (before, after), names in replicas.items()
    )


def _is_rate(name: str) -> bool:
    return "_mttf" in name or "_repair" in name
