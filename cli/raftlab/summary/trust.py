"""How far the simulator holds in a run, in words."""

from collections.abc import Sequence

from raftlab.wording import count, sampling
from raftlab_fitting.comparison.trust import Trust, holds_up_to
from raftlab_fitting.comparison.verdicts import FACE_VALUE
from raftlab_fitting.results import JUDGED_LEVELS, Judgement


def verdict_in_words(judgement: Judgement) -> str:
    if judgement.verdict == "too few samples" and judgement.agrees_up_to:
        return f"holds up to {judgement.agrees_up_to}"
    return judgement.verdict


def explanation(judgement: Judgement, flags: Sequence[str]) -> str:
    """What a verdict and the case's `flags` do not say; empty unless something is amiss."""
    if judgement.verdict in ("agrees", "too few samples"):
        return ""
    reason = judgement.reason.partition(FACE_VALUE)[0].partition(" A sample of this size")[0]
    return without_flags(reason, flags)


def without_flags(reason: str, flags: Sequence[str]) -> str:
    """The flags are told once for their case, and not again with each verdict."""
    for flag in flags:
        reason = reason.replace(f"{flag} ", "")
    return reason


def headline(trust: Trust) -> str:
    kind = sampling(trust.held_out)
    total, holding = count(len(trust.entries), f"{kind} scenario"), trust.holding
    levels = list(filter(None, map(holds_up_to, holding)))
    first = f"The model holds in {len(holding)} of {total}"
    if not holding:
        first = f"The model is not shown to hold in {'any of ' * (len(trust.entries) > 1)}{total}"
    elif levels:
        lowest = min(levels, key=list(JUDGED_LEVELS).index)
        first += f", up to {lowest}{' or further' * (len(set(levels)) > 1)}"
    wrong, doubted, uncovered = (
        len(trust.with_verdict(v)) for v in ("disagrees", "cannot tell", "not modelled")
    )
    few = len(trust.undecided)
    others = [
        f"it disagrees with {wrong}" if wrong else "",
        f"{count(few, 'has', 'have')} too few samples to tell" if few else "",
        f"{doubted} cannot be judged" if doubted else "",
        f"{count(uncovered, 'is', 'are')} not modelled" if uncovered else "",
    ]
    return "; ".join(filter(None, [first, *others])) + "."
