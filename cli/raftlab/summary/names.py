"""How cases and scenarios are called and described. A name in the run's files stays as it is."""

from collections import Counter
from collections.abc import Iterable, Iterator

from raftlab.wording import count, duration
from raftlab_records.faults import FAULT_KINDS
from raftlab_records.formats.manifest import CaseRecord, Setup
from raftlab_records.formats.rows import STEADY
from raftlab_records.formats.run import Run
from raftlab_records.zones import placement_name

_TARGETS = {
    "leader": "the leader",
    "follower": "a follower",
    "random": "any one replica",
    "majority": "each of a majority",
    "all": "every replica",
}


def short_names(run: Run) -> dict[str, str]:
    """Each case's name, without the size if all have the same. A lone case has none left."""
    cases = run.manifest.cases
    size = f"{cases[0].setup.replicas} replicas" if cases else ""
    if all(f"{case.name} ".startswith(f"{size} ") for case in cases):
        return {case.name: case.name.removeprefix(size).strip() for case in cases}
    return {case.name: case.name for case in cases}


def renamed(message: str, names: dict[str, str]) -> str:
    """A message that starts with a case's name, with the short one in its place."""
    for name, short in names.items():
        if message.startswith(f"{name}: ") and short != name:
            rest = message.removeprefix(f"{name}: ")
            return f"{short}: {rest}" if short else rest.replace("the ", "The ", rest[:4] == "the ")
    return message


def verdicts_in_words(cases: Iterable[CaseRecord]) -> Iterator[str]:
    """Each case's. What a valid verdict does not show is said with the first only."""
    said = set()
    for case in cases:
        caveat = case.verdict_explanation.removeprefix(own_verdict(case))
        yield own_verdict(case) if caveat in said else case.verdict_explanation
        said.add(caveat)


def own_verdict(case: CaseRecord) -> str:
    """Without the caveat that every valid case has."""
    return case.verdict_explanation.partition(". A kill is not a power cut")[0]


def occasion(scenario: str) -> str:
    """Such as "when the leader crashes"."""
    if scenario == STEADY:
        return "with no failure"
    words = scenario_in_words(scenario)
    return f"in {scenario}" if words == scenario else f"when {words}"


def scenario_in_words(name: str) -> str:
    """A clause such as "the leader crashes". A name of another form is kept."""
    match name.split(":", 2):
        case ["rolling", kind] if kind in FAULT_KINDS:
            return _hit("each replica", kind) + ", in turn"
        case ["burst", kind, many] if kind in FAULT_KINDS:
            victims = f"{many} replicas" if many.isdecimal() else "a majority"
            return _hit(f"each of {victims}", kind) + ", in a burst"
        case [kind, "zone", *zone] if kind in FAULT_KINDS:
            return _hit(f"every replica in {zone[0] if zone else 'one zone'}", kind)
        case [kind, target] if kind in FAULT_KINDS and target in _TARGETS:
            return _hit(_TARGETS[target], kind)
    return name


def _hit(victim: str, kind_name: str) -> str:
    kind = FAULT_KINDS[kind_name]
    effects = (
        (kind.mixes, "fails"),
        (kind.keeps_process, "has its bundle stopped"),
        (kind.ends_host, "loses its host"),
        (kind.is_crash, "crashes"),
        (kind.freezes, "is paused"),
        (kind.one_link, "has a bad link"),
        (kind.cuts_links, "is cut off"),
        (kind.holds_syncs, "has a stalled disk"),
        (kind.stops_cleanly, "is stopped and started"),
        (kind.replaces, "is replaced"),
    )
    return f"{victim} {next((words for holds, words in effects if holds), 'fails')}"


def cluster_in_words(setup: Setup) -> str:
    rows = enumerate(setup.delay_ms or [])
    delays = sorted({delay for i, row in rows for j, delay in enumerate(row) if i != j})
    ends = dict.fromkeys(map(duration, delays[:1] + delays[-1:]))
    zones = f" ({placement_name(Counter(setup.zones))})" if setup.zones else ""
    facts = [
        f"{setup.replicas} × {setup.raft}{zones} on {setup.backend}"
        + " (emulated)" * setup.emulated,
        f"{' to '.join(ends)} one way" if delays else "the network as it is",
        f"syncs slowed by {duration(setup.disk_sync_ms)}" if setup.disk_sync_ms else "",
        f"election timeout {duration(setup.election_min_ms)} to {duration(setup.election_max_ms)}",
    ]
    return ", ".join(filter(None, facts))


def other_settings(setup: Setup) -> str:
    pace = "sequential" if setup.rate_per_s is None else f"{setup.rate_per_s:g}/s {setup.pacing}"
    operations = "operations on values" if setup.reads else "writes"
    facts = [
        f"heartbeat {duration(setup.heartbeat_ms)}",
        f"jitter {duration(setup.jitter_ms)}" if setup.jitter_ms else "",
        f"loss {100 * setup.loss:g}%" if setup.loss else "",
        f"{pace} {operations} of {setup.value_bytes:,} bytes",
        f"{100 * setup.reads:g}% {setup.read} reads on {count(setup.keys, 'key')}"
        * bool(setup.reads),
        count(setup.clients, "client") + f" in {setup.client_zone}" * bool(setup.client_zone),
        f"entry: {setup.entry}",
        f"client timeout {duration(setup.client_timeout_ms)}{', retried' if setup.retry else ''}",
        f"watchdog polls every {duration(setup.poll_ms)}" if setup.watchdog else "no watchdog",
    ]
    return ", ".join(filter(None, facts))
