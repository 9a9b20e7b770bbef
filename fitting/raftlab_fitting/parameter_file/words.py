"""How a sentence names parameters and flags. Files and JSON have them in full."""

import re
from collections.abc import Iterable

_STARVED = re.compile(r"(.*starved of CPU) during (.+?): .*")
_WORDS = {
    "write_cost": "the time of a write",
    "follower_cost": "a write's time for each further follower",
    "follower_cpu": "a follower's processor time",
    "service_time": "the time for which a write occupies the cluster",
    "sync_time": "the time of a disk's sync",
    "forward_cost": "the time to forward a write",
    "request_cost": "the time to ask for votes",
    "vote_cost": "the time to count the votes",
    "search_cost": "the time to find the leader",
    "bundle_detect": "the time to notice a stopped bundle",
    "process_detect": "the time to notice a dead process",
    "bundle_restart": "the time to restart a bundle",
    "process_restart": "the time to restart a process",
    "hardware_restart": "the time to start after a host's failure",
    "rejoin_cost": "the time to rejoin",
    "replay_cost": "the time to replay the log",
    "batch_cost": "the time that writes add to each other",
    "core_wait": "the wait for a core",
    "byte_cost": "the time that a larger value adds",
    "read_cost": "the time of a linearizable read",
    "local_read_cost": "the time of a local read",
    "hand_over_cost": "the time to hand over leadership",
    "replace_time": "the time to replace a member",
    "replace_entry_cost": "a new member's time for each entry",
    "replace_megabyte_cost": "a new member's time for each megabyte",
    "hardware_mttf": "the time between a host's failures",
    "process_mttf": "the time between a process's crashes",
    "bundle_mttf": "the time between a bundle's failures",
    "data_plane_mttf": "the time between the data plane's failures",
    "hardware_repair": "the time to repair a host",
    "process_repair": "the time to repair a process by hand",
    "bundle_repair": "the time to repair a bundle by hand",
    "watchdog_process_repair": "the watchdog's time to repair a process",
    "watchdog_bundle_repair": "the watchdog's time to repair a bundle",
    "zones.mttf": "the time between a zone's failures",
    "zones.repair": "the time to repair a zone",
    "delay": "the links' delay",
    "client_timeout": "the client's timeout",
    "retry_pause": "the client's pause before a retry",
    "poll": "the time between the watchdog's polls",
    "disk_sync": "the time added to a disk's sync",
    "election_timeout": "the election timeout",
    "counts_ticks": "whether its timer counts ticks",
    "keeps_timeout": "whether it keeps its timeout",
    "checks_periodically": "whether it checks its timer periodically",
    "heartbeat_factor": "its heartbeat's real period",
    "pre_vote": "pre-vote",
    "leader_lease": "the leader's lease",
    "check_quorum": "check-quorum",
    "hands_over_on_stop": "the hand-over on a clean stop",
    "syncs": "whether it syncs its log",
    "sync_blocks": "whether a sync blocks it",
}


def in_words(key: str) -> str:
    name = key.removeprefix("paper.")
    return _WORDS.get(name, name.replace("_", " "))


def all_in_words(keys: Iterable[str]) -> str:
    return joined(map(in_words, keys))


def starvation_once(flags: Iterable[str]) -> list[str]:
    """The flags, with a case's flags about a lack of CPU merged into the first of them."""
    groups: dict[str, tuple[str, list[str]]] = {}
    for flag in flags:
        if (found := _STARVED.fullmatch(flag)) and found[1] in groups:
            groups[found[1]][1].append(found[2])
        else:
            groups[found[1] if found else flag] = flag, []
    return [
        f"{first} So it was during {joined(parts)}." if parts else first
        for first, parts in groups.values()
    ]


def joined(items: Iterable[str]) -> str:
    """As "a, b and c", each once."""
    *first, last = list(dict.fromkeys(items)) or [""]
    return f"{', '.join(first)} and {last}" if first else last
