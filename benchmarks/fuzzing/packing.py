"""Compressed files and workbooks, made around given bytes: a checksum would stop mutated ones."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator

from raftlab_fitting.inputs.unpack import MAX_FILE_BYTES

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_LINKS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types"><Override '
    'PartName="/xl/workbook.xml" ContentType="application/vnd.openxmlformats-officedocument.'
    'spreadsheetml.sheet.main+xml"/></Types>',
    "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_LINKS}"><sheets><sheet name="a" sheetId="1" '
    'r:id="r1"/></sheets></workbook>',
    "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
    f'<Relationship Id="r1" Type="{_LINKS}/worksheet" Target="sheet.xml"/></Relationships>',
}
ROWS = (
    b'<row r="1"><c r="A1" t="inlineStr"><is><t>rtt_ms</t></is></c></row><row r="2"><c r="A2">'
    b'<v>12.5</v></c></row><row r="3"><c r="A3" t="n"><v>7</v></c></row>'
)


def zipped(files: dict[str, str | bytes], method: int = zipfile.ZIP_STORED) -> bytes:
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(rows: bytes, prolog: bytes = b"", method: int = zipfile.ZIP_STORED) -> bytes:
    sheet = f"<worksheet {_MAIN}><sheetData>".encode() + rows + b"</sheetData></worksheet>"
    return zipped({**_PARTS, "xl/sheet.xml": prolog + sheet}, method)


def _tar(content: bytes, size: int | None = None, kind: bytes = tarfile.REGTYPE) -> bytes:
    member = tarfile.TarInfo("a.csv")
    member.size, member.type = len(content) if size is None else size, kind
    return member.tobuf(tarfile.GNU_FORMAT) + content.ljust(1024, b"\0")


def packings(content: bytes) -> list[bytes]:
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    streams = [pack(content) for pack in (gzip.compress, bz2.compress, lzma.compress, _tar)]
    return [*streams, gzip.compress(_tar(content)), *(zipped({"a": content}, m) for m in methods)]


def _understated() -> bytes:
    """A zip whose one file claims 100 bytes, and has four times the limit."""
    packer = zlib.compressobj(wbits=-15)
    block = packer.compress(b"1" * 2**22) + packer.flush(zlib.Z_FULL_FLUSH)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a", block * (4 * MAX_FILE_BYTES >> 22))
        (member,) = archive.infolist()
        member.compress_type, member.file_size = zipfile.ZIP_DEFLATED, 100
    return file.getvalue()


def bombs() -> Iterator[bytes]:
    """Small files that unpack to, or claim, far more than the limit."""
    for pack in (gzip.compress, bz2.compress, lzma.compress):
        yield pack(b"1" * 2**22) * (8 * MAX_FILE_BYTES >> 22)
    for kind in (tarfile.REGTYPE, tarfile.GNUTYPE_LONGNAME, tarfile.XHDTYPE):
        for size in (2**40, 2**80, -512):
            yield _tar(b"1\n", size, kind)
    yield _tar(b"", 0)[:512] + _tar(b"", -512)
    yield _understated()
    yield _tar(b"", 0, tarfile.GNUTYPE_LONGNAME)[:512] * 5000
    yield workbook(ROWS + b'<row r="2000000000"><c><v>1</v></c></row>')
    yield workbook(ROWS + b'<row><c r="ZZZ4"><v>1</v></c></row>' * 20_000)
    yield workbook(ROWS + b'<row><c r="XFD4"/></row>' * 20_000)
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
    prolog = f'<!DOCTYPE worksheet [<!ENTITY e0 "1">{entities}]>'.encode()
    yield workbook(ROWS.replace(b"12.5", b"&e10;"), prolog)
