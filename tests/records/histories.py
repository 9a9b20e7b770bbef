"""Generated histories of reads and writes, and what Porcupine says of them."""

import json
import random
import shutil
import subprocess
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from raftlab_records.formats.registers import Registers
from raftlab_records.formats.rows import Read, Write
from tests.support import require

_NEVER = 2**60


def write(number, sent, ended, outcome="ok", attempts=1, scenario="steady", case="case"):
    return Write(case, scenario, None, number, 0, "r1", sent, sent, ended - sent, outcome, attempts)


def read(number, sent, ended, saw, key=0, outcome="ok", scenario="steady", case="case"):
    cells = case, scenario, None, number, 0, "r2", sent, sent, ended - sent, outcome, 1, ""
    return Read(*cells, key, saw, False, sent)


@dataclass(frozen=True)
class Generated:
    keys: int
    retries_apply_once: bool
    rows: list

    def registers(self):
        registers = Registers(self.keys, self.retries_apply_once)
        for row in self.rows:
            (registers.add_read if isinstance(row, Read) else registers.add_write)(row)
        return registers


def linearizable(rng, count, keys, clients, troubles=0.25):
    """From true registers. Times are small whole numbers, so that many of them are equal."""
    once, free, rows, effects, writes = rng.random() < 0.5, [0] * clients, [], [], 0
    for _ in range(count):
        client = free.index(min(free))
        sent = free[client] + rng.randrange(4)
        free[client] = ended = sent + rng.randrange(8)
        at, late = rng.uniform(sent, ended), rng.uniform(sent, ended + 20)
        trouble = rng.choice(("failed", "unknown", "retried")) if rng.random() < troubles else "ok"
        outcome = trouble.replace("retried", "ok")
        if rng.random() < 0.6:
            rows.append(read(len(rows), sent, ended, None, rng.randrange(keys), outcome))
            effects += [(at, len(rows) - 1)] * (outcome == "ok")
            continue
        rows.append(write(writes, sent, ended, outcome, 1 + (trouble == "retried")))
        writes += 1
        effects += [(at, len(rows) - 1)] * (outcome == "ok")
        if rng.random() < 0.6 and (trouble == "unknown" or (trouble == "retried" and not once)):
            effects.append((late, len(rows) - 1))
    values = {}
    for _, place in sorted(effects):
        if isinstance(row := rows[place], Read):
            rows[place] = replace(row, saw=values.get(row.key))
        else:
            values[row.number % keys] = row.number
    return Generated(keys, once, rows)


def generated(seed):
    """In about half of them, a read was changed to a value that it cannot have seen."""
    rng = random.Random(seed)
    history = linearizable(rng, rng.randint(4, 40), rng.randint(1, 3), rng.randint(1, 5))
    rows = history.rows
    reads = [place for place, row in enumerate(rows) if isinstance(row, Read)]
    for place in rng.sample(reads, min(len(reads), rng.choice((0, 1, 1, 2, 3)))):
        near = (rows[place].saw or rows[place].key) + history.keys * rng.randint(-2, 2)
        is_sent = 0 <= near < len(rows) - len(reads)
        rows[place] = replace(rows[place], saw=near if is_sent else None)
    rng.shuffle(rows)
    return history


def ask_porcupine(histories, folder):
    """Whether each is linearizable, and how many seconds the checks took."""
    require(shutil.which("go"), "apt install golang-go")
    command, source = folder / "porcupine", Path(__file__).with_name("porcupine")
    subprocess.run(["go", "build", "-buildvcs=false", "-o", command, "."], cwd=source, check=True)
    given = json.dumps([list(_operations(history)) for history in histories])
    answer = json.loads(subprocess.check_output([command], input=given, text=True))
    return answer["verdicts"], answer["seconds"]


def _operations(history):
    """A write that may be applied again comes once more, with no end, for each of its reads."""
    seen = Counter(row.saw for row in history.rows if isinstance(row, Read))
    for row in history.rows:
        ended = row.sent_ms + row.latency_ms if row.outcome == "ok" else _NEVER
        times = {"Sent": row.sent_ms, "Ended": ended}
        if isinstance(row, Read):
            if row.outcome == "ok":
                saw = -2 if row.saw is None else row.saw
                yield times | {"Key": row.key, "Value": saw, "IsRead": True}
        elif row.outcome != "failed":
            own = times | {"Key": row.number % history.keys, "Value": row.number}
            yield own
            if row.attempts > 1 and not history.retries_apply_once:
                yield from [own | {"Ended": _NEVER}] * seen[row.number]
