"""The JSON in which Prometheus answers a query, for both `fit` and `observe`."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raftlab_records.errors import InputError

# Lines around an answer, such as the command, or the headers that `curl -i` saves.
_OTHER_LINES = re.compile(r"(?>(?:[ \t]*+(?![\[{]).*+\n?)*)\s*")
_ANSWER = re.compile(
    _OTHER_LINES.pattern + r'(?:\{(?s:.*?)"resultType"\s*:\s*"(?:matrix|vector)"'
    r'|\{\s*"status"\s*:\s*"error"\s*,\s*"errorType"'
    r'|\[\s*\{\s*"metric"\s*:\s*\{)'  # promtool prints only the result
)
# What picking apart JSON of an unexpected shape can raise.
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


class Series(NamedTuple):
    """`labels` has the metric's name under `__name__`, unless the query computed the values."""

    labels: dict[str, str]
    times_s: NDArray[np.float64]
    values: NDArray[np.float64]


def is_answer(text: str) -> bool:
    return _ANSWER.match(text[:4000]) is not None


def read_answers(text: str) -> list[Series]:
    """The series in one answer, or in several that were appended to one file."""
    try:
        return [series for answer in _documents(text) for series in _series(answer)]
    except InputError:
        raise
    except MALFORMED as error:
        where = f": {error}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"not a whole answer to a Prometheus query{where}.") from None


def _documents(text: str) -> Iterator[Any]:
    at = 0
    while (gap := _OTHER_LINES.match(text, at)) and gap.end() < len(text):
        answer, at = json.JSONDecoder().raw_decode(text, gap.end())
        yield answer


def _series(answer: Any) -> Iterator[Series]:
    if isinstance(answer, dict):
        if "errorType" in answer:
            raise InputError(f"Prometheus refused the query: {answer.get('error')!r:.300}.")
        if answer.get("warnings"):  # as when a store behind Thanos is down
            raise InputError(f"Prometheus warns of its answer: {answer['warnings']!r:.300}.")
        answer = answer.get("data", answer)["result"]
    for each in answer:
        if "histogram" in each or "histograms" in each:
            raise InputError("it has a native histogram. Only those with _bucket series are read.")
        points = each.get("values") or [each["value"]]
        yield Series(
            {label: str(value) for label, value in each["metric"].items()},
            np.array([float(time_s) for time_s, _ in points]),
            np.array([float(value) for _, value in points]),
        )
