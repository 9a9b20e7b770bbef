"""The output of ping, on Linux, BSD, macOS and Windows."""

import re
from dataclasses import dataclass
from pathlib import Path

from raftlab_records.errors import InputError
from raftlab_records.reader.hints import Remarks
from raftlab_records.reader.samples import Sample

# The word for "time" is translated; "TTL" and the unit are not.
_REPLY = re.compile(r"[^\W\d]([=<]) ?(\d+(?:[.,]\d+)?) ?ms\b", re.IGNORECASE)
_SIGNATURE = re.compile(r"\b(ttl|hlim)=\d|icmp_seq[= ]\d|^PING6? ?\S+ ?\(|^Pinging \S", re.I | re.M)
_IS_REPLY = re.compile(r"\b(ttl|hlim|icmp_seq)=\d|^Reply from", re.IGNORECASE)
_LOST = re.compile(r"timed out|timeout|unreachable|no answer|general failure", re.IGNORECASE)
_SENDER = re.compile(r"\b(?:from|von|de) (.+?) ?[:,] ")
_TOTALS = re.compile(r"(\d+) packets transmitted, (\d+) (?:packets )?received")


@dataclass(frozen=True)
class Pings:
    round_trips: Sample
    lost: int


def is_ping(text: str) -> bool:
    return _SIGNATURE.search(text[:4096]) is not None


def read_ping(text: str, path: Path) -> Pings:
    remarks = Remarks()
    values: list[float] = []
    senders: dict[str, None] = {}
    unanswered = 0
    for line, content in enumerate(text.split("\n"), start=1):
        reply = _REPLY.search(content) if _IS_REPLY.search(content) else None
        if reply is None:
            if _LOST.search(content):
                unanswered += 1
                remarks.leave_out("unanswered", line)
        elif "DUP!" in content:
            remarks.leave_out("a duplicate reply", line)
        elif reply[1] == "<" or not (value := float(reply[2].replace(",", "."))):
            remarks.leave_out("below ping's resolution", line, reply[0][1:])
        else:
            values.append(value)
            if sender := _SENDER.search(content):
                senders[sender[1]] = None
    if not values:
        problems = " ".join(remarks.messages()) or "Run ping without -q, so that it prints each."
        raise InputError(f"{path}: output of ping with no timed reply. {problems}")
    totals = [int(sent) - int(received) for sent, received in _TOTALS.findall(text)]
    lost = sum(totals) if totals else unanswered
    if lost:
        remarks.notes.append(f"{lost:,} of the pings got no reply, and are not in the fit.")
    if len(senders) > 1:
        remarks.notes.append(f"Replies of several hosts are pooled: {', '.join(senders):.200}.")
    return Pings(Sample("round trip", "ms", values, [False] * len(values), remarks), lost)
