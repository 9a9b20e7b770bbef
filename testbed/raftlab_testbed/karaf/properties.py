"""Karaf's files of properties, in etc/."""

import re
from collections.abc import Mapping
from pathlib import Path


def read_property(path: Path, key: str) -> str:
    values = (line.partition("=") for line in _lines(path))
    return next((value.strip() for name, _, value in values if name.strip() == key), "")


def set_properties(path: Path, values: Mapping[str, object]) -> None:
    """Replace these keys and keep the others. The file need not exist."""
    kept = [line for line in _lines(path) if line.partition("=")[0].strip() not in values]
    added = [f"{key} = {value}" for key, value in values.items()]
    path.write_text("\n".join([*kept, *added, ""]), encoding="latin-1")


def _lines(path: Path) -> list[str]:
    """A line that ends with a backslash is joined with the next."""
    text = path.read_text(encoding="latin-1") if path.exists() else ""
    entries = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith("#"))
    return re.sub(r"\\\n\s*", "", entries).splitlines()
