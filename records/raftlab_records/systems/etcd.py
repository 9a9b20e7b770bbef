"""What etcd's description cannot say as data."""

from collections.abc import Mapping
from typing import Any


def profile(stock: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, bool]:
    return {"syncs": False} if options.get("unsafe_no_fsync") else {}
