"""Sends the runner the lines that are appended to a host's files."""

import contextlib
import threading
from collections.abc import Callable
from pathlib import Path

from raftlab_records.formats.tables import whole_lines_size

Emit = Callable[[str, object], None]


class LogTailer:
    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._offsets: dict[Path, int] = {}
        self._lock = threading.Lock()

    def follow(self, path: Path, offset: int) -> None:
        """Call it while nothing writes to the file."""
        size = 0
        # A power cut may have taken the end of the file. Half a line would run into the next.
        with contextlib.suppress(FileNotFoundError), path.open("r+b", buffering=0) as file:
            size = file.truncate(whole_lines_size(file))
        with self._lock:
            self._offsets[path] = min(offset, size)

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
