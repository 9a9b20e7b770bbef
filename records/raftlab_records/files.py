"""Reads users' text files, replaces ours atomically, and locates raftlab's own folders."""

import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from raftlab_records.errors import InputError, RaftlabError, StorageError


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content. One larger than `limit` bytes is refused."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from error
    if too_large or len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB.")
    return data


def decode(data: bytes, path: Path, nul_share: float = 0.0) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252.

    Up to `nul_share` of it may be NULs, which become spaces.
    """
    from charset_normalizer import from_bytes

    # Its scoring is off, since that takes UTF-8 with a single µ for Windows-1252.
    encodings = [json.detect_encoding(data).removesuffix("-sig"), "cp1252", "latin_1"]
    found = from_bytes(data, steps=1, chunk_size=1, threshold=9, cp_isolation=encodings).best()
    text = str(found)
    if found is None or text.count("\0") > nul_share * len(text):
        raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252.")
    return text.replace("\0", " ").replace("\r\n", "\n").replace("\r", "\n")


def replace_file(path: Path, content: str | bytes) -> None:
    """Write `path` so that a crash or a full disk leaves either the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                with suppress(OSError):  # there is no old file, or its file system has no modes
                    shutil.copymode(path, draft)
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(path, error) from error


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Waits until no other process holds the lock on `path`, which need not exist."""
    lock = path.with_name(f".{path.name.lstrip('.')}.lock")
    while True:  # each holder deletes the lock file, so the one that we waited for may be gone
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = lock.open("ab")
        except OSError as error:
            raise StorageError(path, error) from error
        with file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                if not os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                    continue
            except FileNotFoundError:
                continue
            try:
                yield
            finally:
                lock.unlink(missing_ok=True)
            return


def deploy_folder() -> Path:
    """The project's deploy/ folder: inside this package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    shipped = package / "_deploy"
    return shipped if shipped.is_dir() else package.parents[1] / "deploy"


def cache_folder() -> Path:
    """Where downloads and builds are kept between runs."""
    if given := os.environ.get("XDG_CACHE_HOME"):
        return Path(given) / "raftlab"
    home = Path(os.path.expanduser("~"))
    if os.access(home, os.W_OK):
        return home / ".cache" / "raftlab"
    # The account has no writable home. The temporary folder is shared, so check the owner.
    folder = Path(tempfile.gettempdir()) / f"raftlab-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise RaftlabError(f"{folder} is someone else's. Set XDG_CACHE_HOME to a folder of yours.")
    return folder
