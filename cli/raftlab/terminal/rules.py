"""Prints the results of `raftlab identify`."""

import shlex

from raftlab.terminal.console import echo, say
from raftlab_fitting.identification import Answer, FoundRule
from raftlab_records.formats.run import Run

_NAMES = {
    "timer": "Election timer",
    "pre_vote": "Pre-vote",
    "leader_lease": "Leader lease",
    "check_quorum": "Check-quorum",
    "hands_over_on_stop": "Hand-over on a clean stop",
    "heartbeat_factor": "Heartbeat",
    "syncs": "Syncs its log",
    "sync_blocks": "A sync blocks it",
}


def print_rules(run: Run, rules: list[FoundRule]) -> None:
    case = run.cases[0]
    for rule in sorted(rules, key=lambda rule: list(_NAMES).index(rule.name)):
        say(f"{_NAMES[rule.name]}: {_answer(rule.value)}", style="bold")
        say(rule.evidence, indent=2)
        if rule.contradicts:
            holds = "its description" if rule.name == "timer" else "the experiment"
            said = f"Its description says: {_answer(rule.described)}. Predictions follow {holds}."
            say(said, indent=2, style="yellow")
    echo()
    say(f"Verdict: {case.verdict}; {case.verdict_explanation}.")
    for other in run.cases[1:]:
        if other.verdict != "valid":
            said = f"Verdict of the sweep: {other.verdict}; {other.verdict_explanation}"
            say(said, style="red")
    echo(f"Next: raftlab plan --params {shlex.quote(str(run.path))} --deadline 2s")


def _answer(value: Answer) -> str:
    if value is None:
        return "not determined"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return "as stated" if value == 1 else f"{value:g} times as long as stated"
