"""Follows a walkthrough as its reader would, and checks the output that it shows.

Blocks are taken in order, in one folder:

- A `toml` or `csv` block is saved as NAME if the line above it ends in `NAME`: (with the colon).
- In a `console` block, each line that starts with "$ " is run, and must succeed. The lines below
  it are its standard output. `...` stands for any text, a time may be off by 5%, and the amount
  of white space does not matter. A command with no lines below it is only run.
- For http://prometheus:9090, a real one is started, with examples/data/etcd-history.json as its
  last minutes.

`python -m tests.walkthrough PAGE` checks one page with this checkout, without installing anything.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from raftlab_fitting.observation.scrape import STARTED
from raftlab_records.durations import parse_duration
from tests.prometheus_lab import backfill, prometheus
from tests.servers import HASHICORP, hashicorp_server
from tests.support import ROOT

INPUTS = ("examples", "benchmarks/testbed/runs")
TOLERANCE = 0.05
PROMETHEUS = "http://prometheus:9090"

_BLOCK = re.compile(r"(?:`([\w.-]+)`:\n+)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_TIME = re.compile(r"(?<![\w.])(\d[\d,]*(?:\.\d+)?) ?(us|ms|s|min|h|d)\b")
_WORD = re.compile(rf"{_TIME.pattern}|\.\.\.|\w+|\S")


def copy_inputs(folder):
    for name in INPUTS:
        shutil.copytree(ROOT / name, folder / name)


def follow(page, folder, shell):
    """`shell(command)` runs a command in `folder` and returns its standard output."""
    text = page.read_text()
    if HASHICORP.name in text:  # the reader builds it, which takes the network
        shutil.copy(hashicorp_server(), folder / HASHICORP.relative_to(ROOT) / "server")
    with _recorded_history() if PROMETHEUS in text else contextlib.nullcontext(PROMETHEUS) as url:
        _follow_blocks(page, text.replace(PROMETHEUS, url), folder, shell)


@contextlib.contextmanager
def _recorded_history():
    series = json.loads((ROOT / "examples/data/etcd-history.json").read_text())["data"]["result"]
    shift_s = int(time.time() - max(each["values"][-1][0] for each in series))
    for each in series:
        later_s = shift_s * (each["metric"]["__name__"] == STARTED)
        each["values"] = [(at + shift_s, float(value) + later_s) for at, value in each["values"]]
    with tempfile.TemporaryDirectory() as folder:
        backfill(Path(folder), series)
        with prometheus(Path(folder)) as url:
            yield url


def _follow_blocks(page, text, folder, shell):
    checked = 0
    for name, language, content in _BLOCK.findall(text):
        if name and language in ("toml", "csv"):
            (folder / name).write_text(content)
        for command, shown in _STEP.findall(content) if language == "console" else ():
            printed = shell(command)
            if shown.strip():
                checked += 1
                assert shows(shown, printed), f"{page.name}: `{command}` now prints:\n{printed}"
    assert checked, f"{page.name} shows no output in a console block"


def shows(shown, printed):
    """Whether `shown` is `printed`, by the rules at the top of this file."""
    words = _words(printed)
    ends = {0}  # where in `words` the text so far can end
    for word in _words(shown):
        if word == "..." and ends:
            ends = set(range(min(ends), len(words) + 1))
        else:
            ends = {end + 1 for end in ends if end < len(words) and _same(word, words[end])}
    return len(words) in ends


def _words(text):
    """Words and signs as text, and times as milliseconds."""
    return [
        parse_duration(found[1].replace(",", "") + found[2]) if found[1] else found[0]
        for found in _WORD.finditer(text)
    ]


def _same(shown, printed):
    if isinstance(shown, str) or isinstance(printed, str):
        return shown == printed
    return abs(shown - printed) <= TOLERANCE * printed


def main(page):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:

        def shell(command):
            options = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
            return subprocess.check_output(["sh", "-ec", command], **options)

        copy_inputs(Path(folder))
        follow(page, Path(folder), shell)
    print(f"{page} shows what its commands print.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
