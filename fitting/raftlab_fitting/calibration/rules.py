"""What runs show of a system's rules, as entries of [calibrated.RAFT.profile].

A description vouches for what it states. Only an experiment that contradicts it overrules it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from raftlab_fitting.calibration.timer_law import TimerLaw, timer_law
from raftlab_fitting.runs.case_data import CaseData
from raftlab_model.calibrated.components import Components
from raftlab_model.calibrated.stored import NOT_DETERMINED, is_undetermined
from raftlab_records.formats.parameters import Parameter, assumed, measured
from raftlab_records.systems.description import built_in_names
from raftlab_records.systems.profile import TIMER_RULES, RaftProfile

_IN_ELECTIONS = ("pre_vote", "leader_lease")  # their times depend on these as on the timer
_MODELLED = (*_IN_ELECTIONS, "check_quorum", "sync_blocks", "hands_over_on_stop")


class Rules:
    """Of the cases of one system. `blind` sets its description's profile aside."""

    def __init__(self, cases: Sequence[CaseData], blind: bool) -> None:
        self.entries: dict[str, Parameter] = {}
        self.timer: TimerLaw | None = None
        self._cases = [replace(case, profile=RaftProfile()) if blind else case for case in cases]
        setup = cases[0].record.setup
        built_in, stated = setup.raft in built_in_names(), setup.profile or {}
        self._vouched = not blind and (built_in or setup.profile is not None)
        self._timer_vouched = self._vouched and bool(built_in or {"like", *TIMER_RULES} & {*stated})
        self._take_experiments()

    @property
    def cases(self) -> list[CaseData]:
        """With the rules that are known so far."""
        if not self.entries:
            return self._cases
        values: dict[str, Any] = {name: entry.value for name, entry in self.entries.items()}
        values["undetermined"] = tuple(n for n, e in self.entries.items() if is_undetermined(e))
        return [replace(c, profile=replace(c.cluster.raft_profile, **values)) for c in self._cases]

    def learn_timer(self, components: Components) -> None:
        if self._timer_vouched:
            return
        unknown = [
            n for n in _IN_ELECTIONS if n in self.entries and is_undetermined(self.entries[n])
        ]
        self.timer = law = timer_law(self.cases, components, unknown)
        if law is None:
            self.entries |= {n: _open(False, "Too few leaders crashed.") for n in TIMER_RULES}
            return
        for name, value in law.fields.items():
            note = "from the times of elections"
            if name in law.undetermined:
                self.entries[name] = _open(value, "The times of elections fit either.")
            else:
                self.entries[name] = measured(value, law.elections, unit="", note=note)

    def _take_experiments(self) -> None:
        if not self._vouched:
            self.entries = {name: _open(False, "No experiment has shown it.") for name in _MODELLED}
        found = [rule for case in self._cases for rule in case.record.rules]
        for name in dict.fromkeys(rule.name for rule in found):
            shown = [rule for rule in found if rule.name == name and rule.value is not None]
            values = [rule.value for rule in shown if rule.value is not None]
            if not values or (isinstance(values[0], bool) and len(set(values)) > 1):
                continue
            described = {getattr(case.cluster.raft_profile, name) for case in self._cases}
            if not (self._vouched and values[0] in described):
                self.entries[name] = measured(
                    values[0], len(shown), unit="", note=shown[0].evidence
                )


def _open(value: bool, why: str) -> Parameter:
    return assumed(value, unit="", note=f"{NOT_DETERMINED}. {why}")
