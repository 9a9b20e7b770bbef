"""The messages with durations in the logs of etcd, Open vSwitch and Akka, and in time's output."""

import json
import re
from functools import lru_cache

from raftlab_fitting.inputs.outputs.found import DURATION, Found, Message, StallKind
from raftlab_fitting.inputs.outputs.ovsdb import OVERRUN, OVERRUN_LINE, POLL
from raftlab_records.durations import SECOND

_ABOVE_A_LIMIT = "etcd logs these only above a limit, so they are the tail, not the usual case."
_SYNC = Message(
    "slow fdatasync",
    key="took",
    stalls=StallKind(
        "disk", "etcd", SECOND, "etcd logs only syncs above 1 s. Shorter stalls are not seen."
    ),
)
_APPLY = Message("apply request took too long", _ABOVE_A_LIMIT, key="took")
_HEARTBEAT = Message(
    "late heartbeat",
    "These are the times by which heartbeats were overdue, logged once for each follower.",
    key="exceeded-duration",
)
_TRACE = Message("trace", _ABOVE_A_LIMIT, key="duration")
_THREAD_POLL = Message("long poll interval in another thread", "Such a thread holds up no RAFT.")

# Each has a word that is quick to look for, so that most lines meet no pattern.
# ^(?>.*?X) tries only the first X of a line. Trying each would take quadratic time.
_TEXT = [
    ("slow fdatasync", rf'^(?>.*?slow fdatasync\s).*"took": ?"({DURATION})', _SYNC),
    ("request took", rf'^(?>.*?apply request took too long\s).*"took": ?"({DURATION})', _APPLY),
    ("sync duration", rf"sync duration of ({DURATION})", _SYNC),
    ("took too long", rf"took too long [(\[]({DURATION})(?:\) to execute| for \d+ entr)", _APPLY),
    ("heartbeat on time", rf"\(exceeded the \S+ timeout for ({DURATION})", _HEARTBEAT),
    ("trace[", rf"^(?>.*?traceutil: trace\[).*?\(duration: ({DURATION})", _TRACE),
    ("Unreasonably", r"^(?>.*?timeval\().*Unreasonably long (\d+ms) poll interval", _THREAD_POLL),
    ("Unreasonably", r"Unreasonably long (\d+ms) poll interval", POLL),
    ("yield for raft_run", OVERRUN_LINE, OVERRUN),
    ("elapsed", r"system (\d+:[\d:.]+)elapsed", Message("elapsed")),
    ("Elapsed (wall", r"m:ss\): (\d+:[\d:.]+)", Message("elapsed")),
    ("real", r"^real\s+(\d+m[\d.,]+s)\s*$", Message("real", usual=True)),
]
_PATTERNS = [(word, re.compile(pattern), message) for word, pattern, message in _TEXT]
_AKKA_GAP = re.compile(
    r"Previous heartbeat was sent \[(\d+(?:[.,]\d+)?)\] ms ago, expected interval is \[(\d{1,9})"
)
_AKKA_NODE = re.compile(r"Cluster Node \[([^\]]{1,200})\]")
_JSON = {
    "slow fdatasync": _SYNC,
    "apply request took too long": _APPLY,
    "leader failed to send out heartbeat": _HEARTBEAT,
    "trace[": _TRACE,
}
_WHOLE_DURATION = re.compile(DURATION)
SETTING = re.compile(r"(?i)expected|timeout|interval|limit|every|ttl|period|retry|delay|backoff")


def find_service_messages(text: str) -> Found:
    found = Found()
    patterns = [entry for entry in _PATTERNS if entry[0] in text]
    structured = re.search(r'"msg\\?"', text) is not None and (
        "level" in text or "fdatasync" in text
    )
    akka = "Previous heartbeat was sent" in text
    if not (patterns or structured or akka):
        return found
    for line, content in enumerate(text.split("\n"), start=1):
        if structured and "msg" in content and (record := _record(content)):
            for key, value in record.items():
                timed = isinstance(value, str) and _WHOLE_DURATION.fullmatch(value)
                if timed and not SETTING.search(key):
                    found.add(_json_message(str(record["msg"]), key), line, str(value), content)
            continue
        if akka and (match := _AKKA_GAP.search(content)):
            node = _AKKA_NODE.search(content)
            cell = match[1].replace(",", ".") + "ms"
            found.add(_heartbeat_gap(int(match[2])), line, cell, content, node[1] if node else "")
        for word, pattern, message in patterns:
            if word in content and (match := pattern.search(content)):
                unit = "ms" if message is OVERRUN else ""  # the others name theirs
                found.add(message, line, match[1].replace(",", ".") + unit, content)
                break
    return found


@lru_cache(maxsize=16)
def _heartbeat_gap(interval_ms: int) -> Message:
    """Akka and Pekko log a gap of two intervals or more. The pause is up to one interval less."""
    return Message("heartbeat gap", stalls=StallKind("pause", None, 2 * interval_ms), usual=True)


def _record(content: str) -> dict[str, object] | None:
    """The JSON object of a line, behind whatever journald, Docker or the kubelet put around it."""
    try:
        record, _ = json.JSONDecoder().raw_decode(content, content.index("{"))
    except (ValueError, RecursionError):
        return None
    if "msg" in record:
        return dict(record)
    inner = record.get("log") or record.get("MESSAGE")
    return _record(inner) if isinstance(inner, str) else None


@lru_cache(maxsize=1024)
def _json_message(text: str, key: str) -> Message:
    for start, message in _JSON.items():
        if text.startswith(start) and key == message.key:
            return message
    return Message(f"{re.sub(r'[0-9]+', 'N', text):.80}: {key}", key=key)
