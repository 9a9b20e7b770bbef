"""The files that a driver ships to its replicas' hosts, as an uncompressed tar stream."""

import functools
import hashlib
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from raftlab_records.errors import RaftlabError

_CHUNK_BYTES = 2**18


class DriverFiles:
    def __init__(self, files: dict[str, Path]) -> None:
        """`files` are by their path under a host's cache folder."""
        self._files = dict(sorted(files.items()))
        digest = hashlib.sha256()
        for name, path in self._files.items():
            if PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts:
                raise RaftlabError(f"the driver's file {name} would lie outside raftlab's folder.")
            try:
                content = _digest(path, path.stat().st_ctime_ns)
                digest.update(repr((name, _mode(path), content)).encode())
            except OSError as error:
                raise _unreadable(path, error) from error
        self.fingerprint = digest.hexdigest()[:16]

    def __len__(self) -> int:
        return len(self._files)

    def tar(self) -> Iterator[bytes]:
        """In chunks, so that memory does not grow with the files or the number of hosts."""
        for name, path in self._files.items():
            try:
                member, status = tarfile.TarInfo(name), path.stat()
                member.size, member.mtime = status.st_size, int(status.st_mtime)
                member.mode = _mode(path)
                yield member.tobuf()
                with path.open("rb") as file:
                    yield from iter(functools.partial(file.read, _CHUNK_BYTES), b"")
            except OSError as error:
                raise _unreadable(path, error) from error
            yield bytes(-member.size % tarfile.BLOCKSIZE)
        yield bytes(2 * tarfile.BLOCKSIZE)


@functools.cache
def _digest(path: Path, changed_ns: int) -> bytes:
    """`changed_ns` only keys the cache: a file is read again when it has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _mode(path: Path) -> int:
    return 0o755 if path.stat().st_mode & 0o111 else 0o644


def _unreadable(path: Path, error: OSError) -> RaftlabError:
    return RaftlabError(f"{path}: cannot read the driver's file: {error.strerror}.")
