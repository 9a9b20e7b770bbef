"""The pauses in a JVM's GC log: unified logging from Java 9 on, and the format of Java 8."""

import re

from raftlab_fitting.inputs.hints import Remarks
from raftlab_fitting.inputs.outputs.found import NUMBER, Found, Message, StallKind

_PAUSES = Message(
    "GC pause",
    usual=True,
    stalls=StallKind(
        "pause",
        None,
        0.0,
        "Only stop-the-world pauses are taken, not concurrent phases. They leave out the time to "
        "reach a safepoint, other safepoints and allocation stalls.",
    ),
)
_SAFEPOINTS = Message(
    "safepoint",
    stalls=StallKind("pause", None, 0.0, "A pause of the whole machine is not in a JVM's log."),
)
# ^(?>.*?X) tries only the first X of a line. Trying each would take quadratic time.
_UNIFIED = re.compile(rf"^(?>.*?GC\(\d+\) (?:[YyO]: )?Pause ).*?(?<![\d.,])({NUMBER} ?ms)\b")
_STOPPED = re.compile(
    rf"threads were stopped: ({NUMBER} seconds)|^(?>.*?Safepoint \"\w+\").* Total: (\d+ ns)"
)
_OLD_START = r"\[(?:Full GC|GC(?! concurrent| Worker| ref-proc| locker)|Pause )"
# A printed heap has address ranges such as [0x1, 0x2), whose [ is never closed.
_BRACKET = re.compile(
    rf"(?P<pause>{_OLD_START})|\[(?!0x)|(?:, (?P<time>{NUMBER} (?:secs|ms)))?\]|\n"
)


def is_gc_log(text: str) -> bool:
    return re.search(r"\] GC\(\d+\) |\]\[gc *\] Using ", text[:20_000]) is not None


def find_pauses(text: str, remarks: Remarks) -> Found:
    found = Found()
    if "Pause " in text or "were stopped" in text or 'Safepoint "' in text:
        for line, content in enumerate(text.split("\n"), start=1):
            if "Pause " in content and (pause := _UNIFIED.match(content)):
                found.add(_PAUSES, line, _pointed(pause[1]), content)
            elif stop := _STOPPED.search(content):
                found.add(_SAFEPOINTS, line, _pointed(stop[1] or stop[2]), content)
    if re.search(_OLD_START, text) and re.search(r" (secs|ms)\]", text):
        for line, cell in _java_8_pauses(text, remarks):
            found.add(_PAUSES, line, _pointed(cell))
    return found


def _pointed(duration: str) -> str:
    """A JVM writes no thousands separators, but in some locales a decimal comma."""
    return duration.replace(",", ".")


def _java_8_pauses(text: str, remarks: Remarks) -> list[tuple[int, str]]:
    """A pause is `[GC ..., 0.01 secs]`. It may span lines, and its phases are nested brackets."""
    pauses: list[tuple[int, int, str]] = []
    opened: list[tuple[int, int, bool]] = []
    line = 1
    for token in _BRACKET.finditer(text):
        if token[0] == "\n":
            line += 1
        elif token[0][0] == "[":
            opened.append((token.start(), line, token["pause"] is not None))
        elif opened:
            start, first_line, is_pause = opened.pop()
            if is_pause and token["time"]:
                while pauses and pauses[-1][0] > start:  # part of this pause, as in a CMS remark
                    pauses.pop()
                pauses.append((start, first_line, token["time"]))
    for _, first_line, is_pause in opened:
        if is_pause:
            remarks.leave_out("a pause that is cut short", first_line)
    return [(first_line, cell) for _, first_line, cell in pauses]
