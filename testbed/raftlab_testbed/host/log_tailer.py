"""Sends the runner the lines that are appended to a host's files."""

import threading
from collections.abc import Callable
from pathlib import Path

Emit = Callable[[str, object], None]


class LogTailer:
    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._offsets: dict[Path, int] = {}
        self._lock = threading.Lock()

    def follow(self, path: Path, offset: int) -> None:
        with self._lock:
            # A host that lost power may have lost the end of the file with it.
            self._offsets[path] = min(offset, path.stat().st_size) if path.exists() else 0

    def flush(self) -> None:
        """Emit every whole line written so far."""
        with self._lock:
            for path, offset in self._offsets.items():
                try:
                    if path.stat().st_size <= offset:
                        continue
                    with path.open("rb") as file:
                        file.seek(offset)
                        data = file.read()
                except OSError:
                    continue
                if data := data[: data.rfind(b"\n") + 1]:
                    self._offsets[path] = offset + len(data)
                    self._emit(
                        "lines", [path.name, offset + len(data), data.decode(errors="replace")]
                    )
