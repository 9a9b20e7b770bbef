"""Fills in {placeholders}. A value is put in once and as text, so it never becomes syntax."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import quote, quote_plus

PLACEHOLDER = re.compile(r"\{([a-z_]+)\}")

_JSON = "application/json"
_FORM = "application/x-www-form-urlencoded"
_TEXT = "text/plain"
_ESCAPES: dict[str, Callable[[str], str]] = {
    _JSON: lambda text: json.dumps(text)[1:-1],
    _FORM: quote_plus,
    _TEXT: str,
}


def filled(template: str, values: Mapping[str, object], escape: Callable[[str], str] = str) -> str:
    return PLACEHOLDER.sub(lambda found: escape(str(values[found[1]])), template)


def content_type_of(body: str) -> str:
    """JSON if the body opens an object or a list, a form if it starts with NAME=, or else text."""
    if re.match(r'\s*(\{\s*["}]|\[)', body):
        return _JSON
    return _FORM if re.match(r"([\w.-]+|\{key\})=", body) else _TEXT


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    body: str
    content_type: str

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Request":
        method, path = table["request"].split()
        body = table.get("body", "")
        return cls(method, path, body, content_type_of(body))

    def path_with(self, values: Mapping[str, str]) -> str:
        return filled(self.path, values, partial(quote, safe=""))

    def body_with(self, values: Mapping[str, str]) -> bytes:
        return filled(self.body, values, _ESCAPES[self.content_type]).encode()
