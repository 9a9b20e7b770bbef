"""A plan's scenario, such as process:leader, as the failures that it means for one cluster."""

import re
from collections.abc import Sequence
from dataclasses import replace

from raftlab_fitting.forecast.question import Question
from raftlab_model.calibrated.cluster import Failures
from raftlab_records.errors import InputError, choices
from raftlab_records.faults import FAULT_KINDS
from raftlab_records.formats.rows import STEADY

_ANY_ZONE, _ROLLING = "zone", "rolling:"
_TIMEOUTS_OF_A_BAD_LINK = 5  # unless the file says how long it lasts
_TARGETS = ("leader", "follower", "random", "majority", "all", _ANY_ZONE)


def failures_in(scenario: str, question: Question, stated: Sequence[Failures]) -> list[Failures]:
    """What `scenario` injects, of which the worst counts. Empty for steady writes.

    `stated` are the faults of an experiment file. They say how long a pause, a partition or a stall
    lasts, which links they cut or slow, and how quickly a burst comes.
    """
    if scenario == STEADY:
        return []
    cluster, rates = question.cluster, question.service.rates
    if scenario.startswith(_ROLLING):
        (each,) = failures_in(f"{scenario.removeprefix(_ROLLING)}:random", question, stated)
        return [replace(_not_split(each), schedule="rolling", count=1)]
    in_trials, _, rest = scenario.partition("burst:")
    kind, _, last = (in_trials or rest).partition(":")
    if kind not in FAULT_KINDS:
        raise InputError(
            f"The scenario '{scenario}' should be steady, KIND:TARGET, burst:KIND:COUNT or "
            f"rolling:KIND, and '{kind}' is no kind. {choices(kind, FAULT_KINDS)}"
        )
    failures = Failures(
        kind=kind,
        down_for_ms=getattr(rates, f"{kind}_repair", rates.process_repair),
        hardware_down_for_ms=rates.hardware_repair,
        window_ms=rates.injection_window,
    )
    if failures.definition.one_link:
        failures = replace(failures, down_for_ms=_TIMEOUTS_OF_A_BAD_LINK * cluster.election_ms[1])
    for own in (each for each in stated if each.kind == kind):
        if not own.definition.is_crash:
            failures = replace(failures, down_for_ms=own.down_for_ms, partition=own.partition)
            failures = replace(failures, peer=own.peer, link_delay_ms=own.link_delay_ms)
        if own.schedule == "burst":
            failures = replace(failures, window_ms=own.window_ms)
    if not in_trials:
        if not re.fullmatch(r"[0-9]{1,3}|majority|", last):
            raise InputError(f"A burst ends in a count or in 'majority', not in '{last}'.")
        count = int(last) if last.isdecimal() else cluster.majority
        return [replace(_not_split(failures), schedule="burst", count=count)]
    if last.partition(":")[0] == _ANY_ZONE:
        if not cluster.zones:
            raise InputError(f"The scenario '{scenario}' needs a network.matrix with zones.")
        targets = dict.fromkeys(f"zone:{zone}" for zone in cluster.zones)
        hit = targets if last == _ANY_ZONE else targets.keys() & {last}
        return [replace(_not_split(failures), target=each, repeat=1) for each in hit]
    if last not in _TARGETS or rest:
        raise InputError(f"'{last}' is no target of a failure. {choices(last, _TARGETS)}")
    if count := {"majority": cluster.majority, "all": cluster.replicas}.get(last, 0):
        return [replace(failures, target="random", count=count)]
    count = cluster.replicas - cluster.majority if failures.partition == "split" else 1
    return [replace(failures, target=last, count=count)]


def _not_split(failures: Failures) -> Failures:
    """A split chooses its own minority, which a burst or a zone does not leave to it."""
    return replace(failures, partition="isolate") if failures.partition == "split" else failures
