"""A chain for the model checkers Storm and PRISM."""

import os
import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from raftlab_model.chain.ctmc import Chain
from raftlab_model.chain.limits import refuse_over
from raftlab_model.san.marking import Predicate
from raftlab_records.errors import InputError, choices
from raftlab_records.files import replace_file

CHAIN_SUFFIXES = (".drn", ".tra", ".sm")
_TEXT_BYTES = 150  # for each transition, while the text is put together


def export_chain(
    chain: Chain, path: str | os.PathLike[str], labels: Mapping[str, Predicate]
) -> list[Path]:
    """Write `chain` for a model checker, and return the files written.

    The suffix of `path` picks the format: .drn (Storm), .tra with a .lab beside it (PRISM), or .sm
    (the PRISM language, which both read). `labels` maps each label's name to a predicate of the
    marking. Rates are per unit of the model's time. The chain must start in a single state.
    """
    file = Path(path)
    if file.suffix not in CHAIN_SUFFIXES:
        raise InputError(f"{file}: unknown file type. {choices(file.suffix, CHAIN_SUFFIXES)}")
    for name in labels:
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or name in ("init", "deadlock"):
            raise InputError(f"{name!r} cannot be a label: use letters, digits and '_'.")
    if len(chain.start[0]) != 1:
        raise InputError("The chain starts in a random state, which these formats cannot hold.")
    refuse_over(chain.allowed_bytes, chain.transitions * _TEXT_BYTES, chain.states)
    marked = {"init": chain.initial() > 0}
    marked |= {name: chain.reward(_indicator(holds)) > 0 for name, holds in labels.items()}
    rates = chain.rates()
    rates.sort_indices()
    if file.suffix == ".tra":
        texts = {file: _transitions(rates), file.with_suffix(".lab"): _labels(marked)}
    else:
        texts = {file: (_drn if file.suffix == ".drn" else _prism_language)(rates, marked)}
    for target, lines in texts.items():
        replace_file(target, "".join(lines))
    return list(texts)


def _indicator(holds: Predicate) -> Any:
    return lambda m: bool(holds(m))


def _rows(rates: Any) -> Iterator[tuple[int, list[tuple[int, float]]]]:
    """Each state's targets and rates. Both tools want a loop on a state with no way out."""
    ends = rates.indptr.tolist()
    for state in range(rates.shape[0]):
        row = slice(ends[state], ends[state + 1])
        pairs = zip(rates.indices[row].tolist(), rates.data[row].tolist(), strict=True)
        yield state, list(pairs) or [(state, 1.0)]


def _drn(rates: Any, marked: dict[str, Any]) -> Iterator[str]:
    count = rates.shape[0]
    yield "@type: CTMC\n@parameters\n\n@reward_models\n\n"
    yield f"@nr_states\n{count}\n@nr_choices\n{count}\n@model\n"
    for state, row in _rows(rates):
        names = "".join(f" {name}" for name, holds in marked.items() if holds[state])
        moves = "".join(f"\t\t{target} : {rate!r}\n" for target, rate in row)
        yield f"state {state} !{sum(rate for _, rate in row)!r}{names}\n\taction 0\n{moves}"


def _transitions(rates: Any) -> Iterator[str]:
    yield f"{rates.shape[0]} {np.maximum(np.diff(rates.indptr), 1).sum()}\n"
    for state, row in _rows(rates):
        yield "".join(f"{state} {target} {rate!r}\n" for target, rate in row)


def _labels(marked: dict[str, Any]) -> Iterator[str]:
    columns = {"init": marked["init"], "deadlock": np.zeros_like(marked["init"])} | marked
    yield " ".join(f'{number}="{name}"' for number, name in enumerate(columns)) + "\n"
    pairs = np.argwhere(np.column_stack(list(columns.values()))).tolist()
    for state, own in groupby(pairs, lambda pair: pair[0]):
        yield f"{state}: {' '.join(str(number) for _, number in own)}\n"


def _prism_language(rates: Any, marked: dict[str, Any]) -> Iterator[str]:
    start = np.argmax(marked["init"])
    yield f"ctmc\n\nmodule chain\n  s : [0..{max(rates.shape[0] - 1, 1)}] init {start};\n"
    for state, row in _rows(rates):
        moves = " + ".join(f"{rate!r} : (s'={target})" for target, rate in row)
        yield f"  [] s={state} -> {moves};\n"
    yield "endmodule\n\n"
    for name, holds in list(marked.items())[1:]:
        ranges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
        terms = [f"s>={first}&s<{end}" for first, end in ranges.tolist()]
        yield f'label "{name}" = {_any_of(terms)};\n'


def _any_of(terms: list[str]) -> str:
    """Join with '|' as a balanced tree, since the tools' parsers recurse on each term of a list."""
    if len(terms) < 2:
        return terms[0] if terms else "false"
    return f"({_any_of(terms[: len(terms) // 2])} | {_any_of(terms[len(terms) // 2 :])})"
