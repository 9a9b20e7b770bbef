"""Public names that are imported when first used, so that commands and agents start quickly."""

import importlib
from collections.abc import Callable


def lazily(package: str, names_by_module: dict[str, list[str]]) -> Callable[[str], object]:
    """Make a `__getattr__` for `package` that imports each name from its module on first use."""

    def find(name: str) -> object:
        for module, names in names_by_module.items():
            if name in names:
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
