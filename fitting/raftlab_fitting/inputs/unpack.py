"""A file's content, whatever it is compressed with. The content decides, not the name."""

import bz2
import copy
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from raftlab_records.errors import InputError
from raftlab_records.files import decode, read_bytes

# With these, reading a file takes less than 1.5 GB, and refusing one less than five seconds.
MAX_FILE_BYTES = 72 * 2**20
MAX_PACKED_BYTES = 16 * 2**20
MAX_LINES = 1_100_000  # a full sheet of Excel's
MAX_VALUES = 2_000_000  # where a line may hold any number of them
JSON_START = re.compile(r'(?>(\s*(//|#).*\n)*)\s*(\{\s*"|\[\s*([\[{"]|[-\d.eE+]+\s*,))')
_LONG_LINE = re.compile(r"^.{2000,}", re.MULTILINE)
_COLOUR = re.compile(r"\x1b(?:\[[\d;]{0,40}[mK]|\(B)")  # as a terminal's output has
_MAX_LAYERS = 3
_ZIP_PIECE_BYTES = 4096  # zipfile unpacks this much LZMA at once, however much comes of it

_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_UNSUPPORTED = {
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first, with `zstd -d`",
    b"7z\xbc\xaf\x27\x1c": "a 7-Zip archive. Unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}


class Workbook(bytes):
    """The content of an xlsx file."""


def unpack(path: Path) -> str | Workbook:
    """A file past a limit is refused here, where counting is quick, before anything parses it."""
    content = _content(path)
    if isinstance(content, str):
        refuse_many(content.count("\n"), "lines", path, MAX_LINES)
        if JSON_START.match(content):
            refuse_many(max(map(content.count, ",[{")), "JSON values", path)
        else:
            long_lines = _LONG_LINE.findall(content)
            marks = (sum(line.count(mark) for line in long_lines) for mark in ",;|\t [")
            refuse_many(max(marks), "values in long lines", path)
    return content


def refuse_many(count: int, what: str, path: Path, limit: int = MAX_VALUES) -> None:
    if count > limit:
        raise InputError(f"{path}: more than the limit of {limit:,} {what}.")


@contextmanager
def refusing_damage(path: Path, what: str) -> Iterator[None]:
    """For the libraries of archives and workbooks, which raise any error on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: {what}: {error}.") from error


def _content(path: Path) -> str | Workbook:
    data = read_bytes(path, MAX_FILE_BYTES)
    for _ in range(_MAX_LAYERS):
        with refusing_damage(path, "cannot unpack it"):
            data = _unpack_layer(data, path)
        if isinstance(data, Workbook):
            return data
        _refuse_large(len(data), path)
    for mark, what in _UNSUPPORTED.items():
        if data.startswith(mark):
            raise InputError(f"{path}: this is {what}.")
    # A crash leaves NULs in a log. One stray byte garbles its µ, which must not cost a duration.
    text = decode(data, path, nul_share=0.05).replace("Âµ", "µ").replace("Î¼", "µ")
    return _COLOUR.sub("", text)


def _unpack_layer(data: bytes, path: Path) -> bytes:
    """What is inside the outermost packing, or the data as it is if it has none."""
    if len(data) > MAX_PACKED_BYTES and any(re.match(mark, data) for mark in (*_STREAMS, _ZIP)):
        raise InputError(f"{path}: packed, larger than the limit of {MAX_PACKED_BYTES >> 20} MiB.")
    for mark, opener in _STREAMS.items():
        if re.match(mark, data):
            return bytes(opener(io.BytesIO(data)).read(MAX_FILE_BYTES + 1))
    if data.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _refuse_large(sum(member.file_size for member in archive.infolist()), path)
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
            if "xl/workbook.xml" in names:
                pieces = _zip_pieces(archive, archive.infolist(), path)  # openpyxl trusts the sizes
                elements = sum(piece.count(b"<") - piece.count(b"</") for piece in pieces)
                refuse_many(elements, "XML elements", path)
                return Workbook(data)
            if "content.xml" in names:
                raise InputError(f"{path}: this is an OpenDocument file. Save it as xlsx or CSV.")
            only = archive.getinfo(_single_file(names, path))
            return b"".join(_zip_pieces(archive, [only], path))
    if data[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(data)) as tar:
            if member := tar.extractfile(_single_file(list(_tar_names(tar)), path)):
                return member.read(MAX_FILE_BYTES + 1)
    return data


def _zip_pieces(
    archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], path: Path
) -> Iterator[bytes]:
    """The members' content, held to the limit by its real size: the stated one may be false."""
    size = 0
    for member in map(copy.copy, members):
        member.file_size = 2 * MAX_FILE_BYTES
        if bzipped := member.compress_type == zipfile.ZIP_BZIP2:
            # zipfile puts no bound on this method, so we unpack it. It has its own checksum.
            member.compress_type = zipfile.ZIP_STORED
            del member.CRC
        with archive.open(member) as stored:
            stream = bz2.open(stored) if bzipped else stored  # noqa: SIM115
            while piece := stream.read(_ZIP_PIECE_BYTES):
                size += len(piece)
                _refuse_large(size, path)
                yield piece


def _tar_names(tar: tarfile.TarFile) -> Iterator[str]:
    for member in tar:
        if member.size < 0:  # tarfile would step back, and read the same header for ever
            raise tarfile.ReadError("a file in it has a negative size")
        if member.isfile():
            yield member.name


def _single_file(names: list[str], path: Path) -> str:
    files = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(files) != 1:
        raise InputError(f"{path}: the archive holds {len(files)} files. Unpack the one to read.")
    return files[0]


def _refuse_large(size: int, path: Path) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: unpacked, larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
