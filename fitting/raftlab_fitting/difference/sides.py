"""Which cases are set against each other, and how their settings differ."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from raftlab_fitting.difference.results import Setting
from raftlab_fitting.runs.case_data import CaseData, load_cases
from raftlab_fitting.runs.settings import may_be_secret
from raftlab_records.durations import format_duration
from raftlab_records.errors import InputError
from raftlab_records.formats.run import Run

_NOT_SETTINGS = {"name", "repeat", "start_ms", "end_ms"}
_MOST_NAMES = 12


@dataclass(frozen=True)
class Side:
    """The repetitions of one combination of settings."""

    name: str
    cases: list[CaseData]

    @property
    def run(self) -> Run:
        return self.cases[0].run


def paired(a: Run, b: Run, names: Sequence[str]) -> tuple[list[tuple[Side, Side]], list[str]]:
    """The pairs to compare, and a note on each case that has no partner. `b` may be `a`."""
    of_a = _sides(a)
    of_b = of_a if b is a else _sides(b)
    if len(names) > 2 or (b is a and len(names) == 1):
        raise InputError("give --case twice: first A's case, then B's.")
    if names:
        first, second = _named(of_a, names[0]), _named(of_b, names[-1])
        if {id(case) for case in first.cases} & {id(case) for case in second.cases}:
            raise InputError(f"'{names[0]}' and '{names[1]}' name the same case.")
        return [(first, second)], []
    if b is a:
        if len(of_a) != 2:
            raise InputError(
                f"{a.path}: give a second run, or choose two of its cases with --case A --case B. "
                f"It has {_listed(of_a)}."
            )
        return [(of_a[0], of_a[1])], []
    if len(of_a) == len(of_b) == 1:
        return [(of_a[0], of_b[0])], []
    partners = {side.name: side for side in of_b}
    pairs = [(side, partners[side.name]) for side in of_a if side.name in partners]
    if not pairs:
        raise InputError(
            "the runs have no case of the same name, so choose one of each with --case A --case B. "
            f"{a.path} has {_listed(of_a)}. {b.path} has {_listed(of_b)}."
        )
    both = {side.name for side, _ in pairs}
    return pairs, [
        f"Only {label} has the case {side.name}."
        for label, sides in (("A", of_a), ("B", of_b))
        for side in sides
        if side.name not in both
    ]


def refuse_broken(side: Side) -> None:
    """Losing writes can be quick, and a case may have broken off because of its worst trial."""
    for case in side.cases:
        record, where = case.record, f"{side.run.path}: {case.record.name}"
        if record.verdict == "invalid":
            raise InputError(
                f"{where} is invalid, so its timings are not compared: {record.verdict_reason}"
            )
        if record.status != "complete":
            raise InputError(
                f"{where} did not finish, so its worst trials may be missing. Finish it with "
                "`raftlab run FILE --out RUN --resume`."
            )


def differing(a: Side, b: Side) -> list[Setting]:
    first, second = _settings(a), _settings(b)
    only_one_has = _tables(a) ^ _tables(b)
    return [
        Setting(name=name.removesuffix("_ms"), a=_text(name, ours), b=_text(name, theirs))
        for name in first | second
        if (ours := first.get(name)) != (theirs := second.get(name))
        and not any(name.startswith(f"{table}.") for table in only_one_has)
    ]


def why_not_comparable(a: Side, b: Side) -> str:
    """Within one run, the backend is a setting like any other."""
    if a.run is b.run:
        return ""
    ours, theirs = a.cases[0].record.setup, b.cases[0].record.setup
    if (ours.backend, ours.accelerator) != (theirs.backend, theirs.accelerator):
        return "they ran on different backends"
    return "they ran on different machines" if _machine(a) != _machine(b) else ""


def _sides(run: Run) -> list[Side]:
    grouped: dict[str, list[CaseData]] = {}
    for case in load_cases(run):
        grouped.setdefault(re.sub(r" #\d+$", "", _planned_name(case)), []).append(case)
    return [Side(name, cases) for name, cases in grouped.items()]


def _planned_name(case: CaseData) -> str:
    """A case that was run again has a new name, and its first attempt the original one."""
    return next(c.name for c in case.run.manifest.cases if c.point == case.record.point)


def _named(sides: list[Side], name: str) -> Side:
    """By its name, or by enough of its words. With a #, it is one repetition."""
    single = [Side(_planned_name(case), [case]) for side in sides for case in side.cases]
    for side in (*sides, *single):
        if name in (side.name, *(case.record.name for case in side.cases if len(side.cases) == 1)):
            return side
    words = set(name.split())
    found = [
        side
        for side in (single if "#" in name else sides)
        if words and words <= {*side.name.split(), *re.split("[ =]", side.name)}
    ]
    if len(found) != 1:
        problem = "fits several cases:" if found else "is not one of its cases:"
        raise InputError(f"{sides[0].run.path}: '{name}' {problem} {_listed(found or sides)}.")
    return found[0]


def _listed(sides: list[Side]) -> str:
    names = ", ".join(f"'{side.name}'" for side in sides[:_MOST_NAMES])
    return names + f" and {len(sides) - _MOST_NAMES} more" * (len(sides) > _MOST_NAMES)


def _tables(side: Side) -> set[str]:
    """Groups of settings that are worth listing only if the other side has them too."""
    record = side.cases[0].record
    described = (name for name in ("system", "profile") if getattr(record.setup, name))
    return {*described, *(scenario.name for scenario in record.scenarios)}


def _machine(side: Side) -> dict[str, Any]:
    manifest, backend = side.run.manifest, side.cases[0].record.setup.backend
    table = manifest.experiment.get(backend, {})
    hosts = {key: table[key] for key in ("hosts", "client", "endpoints") if key in table}
    # The kernel keeps a little more or less of the memory from one boot to the next.
    return manifest.host | {"memory_gb": round(manifest.host.get("memory_gb", 0))} | hosts


def _settings(side: Side) -> dict[str, Any]:
    case, manifest = side.cases[0], side.run.manifest
    setup = case.record.setup
    found = setup.model_dump() | {"driver": case.driver_options, "host": manifest.host}
    found |= {s.name: s.model_dump(exclude=_NOT_SETTINGS) for s in case.record.scenarios}
    found[setup.backend] = manifest.experiment.get(setup.backend, {})
    found["raftlab"] = manifest.versions.get("raftlab")
    found["warmup"] = int((case.writes["scenario"] == "warmup").sum())
    links = {ms for i, row in enumerate(setup.delay_ms or []) for ms in row[:i] + row[i + 1 :]}
    if len(links) == 1:
        found["delay_ms"] = links.pop()
    return dict(_flattened(found))


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value, 1))
    if not isinstance(value, dict):
        yield path, value
        return
    for key, item in value.items():
        yield from _flattened(item, f"{path}.{key}" if path else key)


def _text(name: str, value: Any) -> str:
    if value is None:
        return "not set"
    if may_be_secret(name):
        return "(hidden)"
    if name.endswith("_ms") and isinstance(value, int | float):
        return format_duration(value)
    if name.endswith("_ms") and isinstance(value, list):
        return f"[{', '.join(_text(name, item) for item in value)}]"
    return value if isinstance(value, str) else json.dumps(value, default=str)
