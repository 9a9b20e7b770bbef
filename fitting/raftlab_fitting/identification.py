"""The rules that a run of `raftlab identify` found, beside what the system's description says."""

from dataclasses import dataclass

from raftlab_fitting.analysis import calibrate
from raftlab_fitting.calibration.calibrate import fit_run
from raftlab_fitting.calibration.timer_law import FEWEST_ELECTIONS, LAWS
from raftlab_model.calibrated.stored import table_name
from raftlab_records.formats.run import Run
from raftlab_records.systems.description import built_in_names, profile_of
from raftlab_records.systems.profile import TIMER_RULES

Answer = bool | float | str | None


@dataclass(frozen=True)
class FoundRule:
    name: str  # "timer", or a field of RaftProfile
    value: Answer  # None: not determined
    evidence: str
    described: Answer  # None: the system has no profile

    @property
    def contradicts(self) -> bool:
        return None not in (self.value, self.described) and self.value != self.described


def identified(run: Run) -> tuple[list[FoundRule], list[str]]:
    """Fits the run into its parameters.toml. Returns its rules, and the warnings of the fit."""
    case, calibration = run.cases[0], calibrate([run])
    setup = case.setup
    has_profile = setup.raft in built_in_names() or setup.profile is not None
    blind = fit_run(run, blind=True) if has_profile else calibration
    profile = profile_of(setup.raft, run.manifest.experiment.get("driver"), setup.profile)
    stated = LAWS[next((name for name in TIMER_RULES if getattr(profile, name)), "")]
    timer: tuple[Answer, str] = None, f"That takes {FEWEST_ELECTIONS} crashes of a leader."
    if law := blind.timers.get(setup.raft):
        timer = None if law.undetermined & {*TIMER_RULES} else LAWS[law.name], law.evidence
    found = [FoundRule("timer", *timer, stated if has_profile else None)]
    entries = blind.parameters[f"{table_name(setup.raft)}.profile"]
    for rule in case.rules:
        value, evidence, entry = rule.value, rule.evidence, entries.get(rule.name)
        if value is None and entry and entry.source == "measured":
            value, evidence = bool(entry.value), f"{evidence} The times of elections settle it."
        described = getattr(profile, rule.name) if has_profile else None
        found.append(FoundRule(rule.name, value, evidence, described))
    return found, calibration.warnings
