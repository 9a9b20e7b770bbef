"""The output of ping, on Linux, BSD, macOS and Windows, in any language."""

import re
from dataclasses import dataclass
from pathlib import Path

from raftlab_fitting.inputs.hints import Hints, Origin, Remarks
from raftlab_fitting.inputs.samples import Sample, bins_with_a_floor
from raftlab_fitting.inputs.samples.series import choose_series
from raftlab_records.errors import InputError

# The word for "time" is translated, and in some languages the unit. "TTL" never is.
_TIME = re.compile(
    r"([=<,])(?:(?<!,)|(?<=bytes,)) ?(\d+(?:[.,]\d+)?) ?"
    r"(?:ms\b|мс|毫秒|[^\x00-\x7f]{1,6} +(?=TTL=))",
    re.IGNORECASE,
)
_WINDOWS_IPV6 = r"(?<![\w:])(?>[\da-f:]{0,39}::)[\da-f:%]{0,50}[^=<\n]{1,24}[=<] ?\d+ ?(ms|мс) *$"
_FPING = r" : \[\d+\], \d+ bytes, "
_IS_REPLY = re.compile(
    rf"\b(ttl|hlim|icmp_seq)=\d|^Reply from|{_FPING}|{_WINDOWS_IPV6}", re.IGNORECASE
)
_HEADING = re.compile(r"icmp_seq[= ]\d|^PING6? ?\S+ ?\(|^Pinging \S", re.I | re.M)
_LOST = re.compile(r"timed out|timeout|unreachable|no answer|general failure", re.IGNORECASE)
_SENDER = re.compile(
    r"\b(?:from|von|de) (.{1,400}?) ?[:,] |((?<!\d)\d+\.\d+\.\d+\.\d+|^\S+(?= +: \[))"
)
_TOTALS = re.compile(r"(?<!\d)(\d{1,15}) packets transmitted, (\d{1,15}) (?:packets )?received")
_WINDOWS_TOTALS = re.compile(r"= (\d{1,15})[^=\d\n]+= (\d{1,15})[^=\d\n]+= \d+\s*\(")


@dataclass(frozen=True)
class Pings:
    round_trips: Sample
    lost: int


def is_ping(text: str) -> bool:
    head = text[:4096]
    replies = (_IS_REPLY.search(line) and _TIME.search(line) for line in head.split("\n"))
    return _HEADING.search(head) is not None or any(replies)


def read_ping(text: str, path: Path, hints: Hints) -> Pings:
    if (unit := hints.known_unit()) not in (None, "ms"):
        raise InputError(f"{path}: ping prints ms, but --unit says {unit}.")
    remarks = Remarks()
    replies: dict[str, list[tuple[int, float, bool]]] = {}  # by host: line, ms, is it "<ms"?
    unanswered, other_lines = 0, []
    for line, content in enumerate(text.split("\n"), start=1):
        is_reply = " icmp_seq=" in content or _IS_REPLY.search(content)  # `in` is far quicker
        reply = _TIME.search(content) if is_reply else None
        if reply is None:
            other_lines.append(content)
            if _LOST.search(content):
                unanswered += 1
                remarks.leave_out("unanswered", line)
        elif "DUP!" in content:
            remarks.leave_out("a duplicate reply", line)
        else:
            digits, sender = reply[2].replace(",", "."), _SENDER.search(content)
            resolution = 10.0 ** -len(digits.partition(".")[2])
            entry = line, float(digits) or resolution, reply[1] == "<" or not float(digits)
            replies.setdefault((sender[1] or sender[2]) if sender else "", []).append(entry)
    if not replies:
        problems = " ".join(remarks.messages()) or "Run ping without -q, so that it prints each."
        raise InputError(f"{path}: output of ping with no timed reply. {problems}")
    unix_totals = [found for line in other_lines for found in _TOTALS.findall(line)]
    totals = unix_totals or _WINDOWS_TOTALS.findall(text)
    # Several hosts may answer one ping, so more can be received than were sent.
    lost = sum(max(int(sent) - int(received), 0) for sent, received in totals)
    lost = lost if unix_totals else max(lost, unanswered)
    if lost:
        remarks.notes.append(f"{lost:,} of the file's pings got no reply, and are not in the fit.")
    hosts = list(replies)
    if hints.series:
        hosts = choose_series({host: len(replies[host]) for host in hosts}, hints.series, path)
    elif len(hosts) > 1:
        remarks.notes.append(
            f"Replies of several hosts are pooled: {', '.join(hosts):.200}. --series takes one."
        )
    chosen = sorted(entry for host in hosts for entry in replies[host])
    remarks.origin = Origin.of("ping's replies", "ping", [line for line, _, _ in chosen])
    values = [value for _, value, below in chosen if not below]
    if floors := [value for _, value, below in chosen if below]:
        remarks.notes.append(
            f"{len(floors):,} of the replies took less than ping resolves, and are fitted as "
            f"lying between 0 and {max(floors):g} ms."
        )
        bins = bins_with_a_floor(values, floors)
        return Pings(Sample("round trip", "ms", [], [], remarks, bins), lost)
    return Pings(Sample("round trip", "ms", values, [False] * len(values), remarks), lost)
