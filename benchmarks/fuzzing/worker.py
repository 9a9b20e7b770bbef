"""Fuzzes one target in this process, and writes the outcome as JSON. `bench_fuzz` starts it."""

import json
import os
import random
import resource
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from benchmarks.fuzzing.target import Target
from benchmarks.fuzzing.trials import CAP_MIB, Trials, peak_mib, reworded, stretched

TARGETS = {
    "tables": "files",
    "dates": "cells",
    "numbers": "cells",
    "logs": "files",
    "channel": "channel",
    "http": "replies",
}
_SHARES = {stretched: 0.2, reworded: 0.15}  # of the time
_MUTATED_BYTES = 4096
_HUNG_SECONDS = 60


def target_named(name: str) -> Target:
    target: Target = getattr(import_module(f"benchmarks.fuzzing.{TARGETS[name]}"), name.upper())
    return target


def _instrument() -> None:
    """Only now, so that the long inputs were timed on the code as users run it."""
    import atheris

    modules = [module for name, module in sys.modules.items() if name.startswith("raftlab_")]
    for module in modules:
        own = [v for v in vars(module).values() if getattr(v, "__module__", "") == module.__name__]
        own += [member for each in own if isinstance(each, type) for member in vars(each).values()]
        for each in own:
            function = getattr(each, "__func__", None) or getattr(each, "__wrapped__", each)
            code = getattr(function, "__code__", None)
            if code and code.co_filename == module.__file__:
                atheris.instrument_func(function)


def main(name: str, seconds: float, cap_seconds: float, folder: Path) -> None:
    import atheris

    # Far enough above the cap to see it passed, and low enough to spare the machine.
    resource.setrlimit(resource.RLIMIT_AS, (4 * CAP_MIB << 20,) * 2)
    target = target_named(name)
    trials, began = Trials(target, cap_seconds), time.monotonic()
    for data in (*target.seeds, *target.extremes()):
        trials.run(data)
    for variants, share in _SHARES.items():
        until = time.monotonic() + share * seconds
        for data in variants(target, random.Random()):
            if time.monotonic() > until:
                break
            trials.run(data)
    direct = trials.inputs

    def finish() -> NoReturn:
        outcome = {
            "inputs": trials.inputs,
            "direct": direct,
            "seconds": time.monotonic() - began,
            "slowest_seconds": trials.slowest_seconds,
            "peak_mib": peak_mib(),
            "faults": {fault: data.hex() for fault, data in trials.faults.items()},
        }
        (folder / "outcome.json").write_text(json.dumps(outcome))
        os._exit(0)  # libFuzzer never returns

    def run(data: bytes) -> None:
        if time.monotonic() > until:
            finish()
        if data:
            trials.run(data)

    (corpus := folder / "corpus").mkdir()
    for number, seed in enumerate(target.seeds):
        (corpus / str(number)).write_bytes(seed)
    words = ("".join(f"\\x{byte:02x}" for byte in word.encode()[:64]) for word in target.words)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in words))
    _instrument()
    until = max(began + seconds, time.monotonic() + seconds / 2)
    flags = [f"-dict={folder / 'words'}", f"-max_len={_MUTATED_BYTES}", "-rss_limit_mb=0"]
    flags += [f"-timeout={_HUNG_SECONDS}", f"-artifact_prefix={folder}/fatal-"]
    atheris.Setup([name, str(corpus), *flags], run)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
