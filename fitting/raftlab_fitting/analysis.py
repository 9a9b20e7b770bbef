"""Keeps parameters.toml and comparison.json in step with the rows of a run."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from raftlab_fitting.calibration.calibrate import Calibration, fit_run
from raftlab_fitting.calibration.incidents import FailureRates, with_incident_log
from raftlab_fitting.calibration.refit import with_fit
from raftlab_fitting.comparison.compare import compare
from raftlab_fitting.parameter_file.file import ParameterFile
from raftlab_fitting.parameter_file.provenance import ORIGIN
from raftlab_fitting.results import COMPARISON, RULES, Comparison
from raftlab_records.errors import InputError
from raftlab_records.files import locked, replace_file
from raftlab_records.formats.parameter_editing import ParameterDocument, editing
from raftlab_records.formats.parameters import PARAMETERS, read_parameters
from raftlab_records.formats.rows import TABLES
from raftlab_records.formats.run import Run
from raftlab_records.progress import Progress

# Checksums of each derived file and of its inputs. Modification times would not survive a copy.
_LEDGER = ".derived.json"

RunLike = Run | str | os.PathLike[str]


def open_runs(runs: Sequence[RunLike]) -> list[Run]:
    opened = [run if isinstance(run, Run) else Run.open(run) for run in runs]
    paths = [run.path.resolve() for run in opened]
    for run, path in zip(opened, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{run.path}: this run is given twice.")
    return opened


def copies_among(runs: Sequence[Run]) -> list[str]:
    """A warning if some are copies of others."""
    if len({(run.manifest.name, run.manifest.started) for run in runs}) < len(runs):
        return ["Runs with the same name and start are taken as copies, and count once."]
    return []


def calibrate(
    runs: Sequence[Run],
    cases: Sequence[str] | None = None,
    rates: FailureRates | None = None,
    out: Path | None = None,
) -> Calibration:
    """Fit the pooled runs into `out`, by default the first run's parameters.toml.

    The result has all the tables of that file, also those that the user or other files gave.
    """
    path = out or runs[0].path / PARAMETERS
    ParameterDocument(path)  # so that a bad file is refused before the fit, not after it
    calibration = fit_run(runs, cases=cases)
    fitted = (table for name, table in calibration.parameters.items() if name != ORIGIN)
    if not any(entry.source == "measured" for table in fitted for entry in table.values()):
        raise InputError(f"{runs[0].path}: nothing was measured yet, so there is nothing to fit.")
    warnings = list(calibration.warnings)
    with editing(path) as document:
        tables, overruling = with_fit(document, calibration.parameters)
        if rates:
            ParameterFile(tables, path).paper()  # so that a bad value is reported with its file
            tables, conflicts = with_incident_log(tables, rates)
            warnings += rates.warnings + conflicts
        # Only a fit of the run's own rows can be repeated automatically when they change.
        if out is None and len(runs) == 1:
            origin = "\n".join(ParameterFile.of(tables).cases)
            _note(runs[0], PARAMETERS, origin, _rows_state(runs[0]), cases)
        document.save(tables)
    if overruling:
        warnings.append(
            f"{path} keeps your {', '.join(overruling)}. Delete an entry to have it fitted again."
        )
    return replace(calibration, parameters=read_parameters(path), warnings=warnings)


def analyse(
    run: RunLike, *, cases: Sequence[str] | None = None, progress: Progress | None = None
) -> Comparison:
    """Fit a run and compare it with the models; return the `Comparison`, in milliseconds.

    `run` is a run or its directory. Its parameters.toml and comparison.json are written if they are
    missing or out of date. With `cases`, the parameters are fitted again on the cases with those
    names, and the others are held out. Without, parameters that were pooled or copied from
    elsewhere are kept. Edited entries always are. `progress` is called with a step's name and the
    fraction done.

    Raises InputError if the run cannot be read or has nothing to fit.
    """
    (run,) = open_runs([run])
    parameters, stored = run.path / PARAMETERS, run.path / COMPARISON
    if not cases and _has_manual_comparison(run):
        manual = Comparison.load(stored)
        return manual if manual.rules >= RULES else _judged_again(run, manual, progress)
    fitted = _entry(run, PARAMETERS)
    if cases or not parameters.exists() or (fitted and fitted["from"] != _rows_state(run)):
        if progress:
            progress("Fitting the parameters", 0.0)
        earlier = fitted.get("cases", "").split("\n")
        kept = [case.name for case in run.cases if case.name in earlier]
        calibrate([run], cases or kept or None)

    inputs = f"{_rows_state(run)}{_digest(parameters)} by rules {RULES}"
    if _entry(run, COMPARISON).get("from") == inputs:
        return Comparison.load(stored)
    comparison = compare(run, progress=progress)
    text = comparison.model_dump_json() + "\n"
    _note(run, COMPARISON, text, inputs)
    replace_file(stored, text)
    return comparison


def compare_anew(
    run: Run, parameters: Path | None, progress: Progress, scheduler: str | None
) -> Comparison:
    """Write comparison.json from `parameters`, or the run's own, which are fitted if missing."""
    if parameters is None and not (run.path / PARAMETERS).exists():
        progress("Fitting", 0)
        calibrate([run])
    comparison = compare(run, parameters, progress=progress, scheduler=scheduler, workers=None)
    comparison.save(run.path / COMPARISON)
    return comparison


def _judged_again(run: Run, old: Comparison, progress: Progress | None) -> Comparison:
    """Repeat a comparison that was judged by earlier rules, with the parameters that it had.

    If those are gone, the file stays as it is, and its figures are returned without the verdicts.
    """
    file, own = parameters_behind(run, old), run.path / PARAMETERS
    if not file and own.exists() and ParameterFile.of(own).cases == old.calibrated_on:
        file = own  # the run has been moved
    if file:
        comparison = compare(run, file, progress=progress)
        comparison.save(run.path / COMPARISON)
        return comparison
    reason = (
        "An earlier raftlab judged this without looking at the tail, and its parameter file is "
        "gone or has changed. Run `raftlab compare` again."
    )
    for judgement in (each for entry in old.cases for each in entry.models.values()):
        if judgement.verdict != "not modelled":
            judgement.verdict, judgement.reason = "cannot tell", reason
    old.warnings.append(reason)
    return old


def parameters_behind(run: Run, comparison: Comparison) -> Path | None:
    """The file that the comparison's models were given; None if it is gone or has changed."""
    if _entry(run, COMPARISON):
        return run.path / PARAMETERS
    file = Path(comparison.parameters)
    return file if file.is_file() and _is_newest(run.path / COMPARISON, [file]) else None


def _has_manual_comparison(run: Run) -> bool:
    """Whether comparison.json is current and came from `raftlab compare`, not from `analyse`.

    It may use another run's parameters, so it must not be replaced.
    """
    sources = [run.path / name for name in (PARAMETERS, *TABLES.values())]
    return not _entry(run, COMPARISON) and _is_newest(run.path / COMPARISON, sources)


def _is_newest(file: Path, sources: Sequence[Path]) -> bool:
    changes = (source.stat().st_mtime_ns for source in sources if source.exists())
    return file.exists() and file.stat().st_mtime_ns >= max(changes, default=0)


def _rows_state(run: Run) -> str:
    paths = [run.path / name for name in TABLES.values()]
    state = [_digest(path) for path in paths] + [case.model_dump_json() for case in run.cases]
    return _digest_of("".join(state))


def _digest_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _digest(path: Path) -> str:
    if not path.exists():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _ledger(run: Run) -> dict[str, dict[str, str]]:
    try:
        entries = json.loads((run.path / _LEDGER).read_bytes())
        return {
            name: {key: str(entry[key]) for key in ("digest", "from", "cases")}
            for name, entry in entries.items()
        }
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return {}  # without a ledger, existing files are treated as the user's own


def _entry(run: Run, name: str) -> dict[str, str]:
    """The ledger's entry for a derived file; empty if it has none or another has taken its place.

    A parameter file is known by the cases that it was fitted on, so that its user may edit it.
    """
    ledger, digests = _ledger(run), [_digest(run.path / name)]
    if name == PARAMETERS and digests[0]:
        digests.append(_digest_of("\n".join(ParameterFile.of(run.path).cases)))
    entries = (ledger.get(key) for key in (name, f"previous {name}"))
    return next((entry for entry in entries if entry and entry["digest"] in digests), {})


def _note(run: Run, name: str, text: str, inputs: str, cases: Sequence[str] | None = None) -> None:
    """Call this before the file is written. The ledger then knows both the old file and the new.

    Otherwise a full disk between the two writes would leave a file that passes for the user's own,
    and is never brought up to date.
    """
    entry = {"digest": _digest_of(text), "from": inputs, "cases": "\n".join(cases or ())}
    with locked(run.path / _LEDGER):
        ledger = _ledger(run) | {name: entry}
        if previous := _entry(run, name):
            ledger[f"previous {name}"] = previous
        replace_file(run.path / _LEDGER, json.dumps(ledger, indent=1) + "\n")
