"""The files behind what the user named: files, folders and ZIPs, each within its limit."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, NoReturn

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats.tables import TABLE_LIMIT_BYTES
from bolusd.daemon.history.text import check_size, open_file, size_in_words

FILE_LIMIT_BYTES = 2**30
UNPACKED_LIMIT_BYTES = 2**30
PACKING_LIMIT = 200  # exports shrink 10 to 40 times
FILE_COUNT_LIMIT = 10_000

ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)

_VENDORS_WORDS = (
    r"(?i)\d{1,2}|cgm|bg|bolus|basal|doses|hourly|delivery|insulin|manual|carbs|food|data|glucose|export"
    "|entries|treatments|profiles?|history|report|readme|clarity|libreview|carelink|tidepool|glooko|tandem"
    "|nightscout|csv|json|txt|zip|pdf|xlsx"
)


class Input(NamedTuple):
    name: str
    stream: IO[bytes]  # open until the next input is asked for
    size_bytes: int
    path: Path  # on disk: the file, or its ZIP
    was_named: bool  # by the user, and not merely found in a folder or ZIP
    is_packed: bool = False
    is_workbook: bool = False


@dataclass
class _Unpacked:
    size_bytes: int = 0
    files: int = 0


def open_inputs(paths: Sequence[Path]) -> Iterator[Input]:
    for named in paths:
        is_folder = os.path.isdir(named)  # noqa: PTH112 - Path.is_dir raises where this says no
        for number, path in enumerate(_files_under(named) if is_folder else [named], start=1):
            name = _discreet(str(named), str(path.relative_to(named)), number) if is_folder else str(path)
            with open_file(path, FILE_LIMIT_BYTES, name) as stream:
                yield from _contents(Input(name, stream, path.stat().st_size, path, not is_folder))


def damaged(name: str) -> BadInput:
    return BadInput(f"{name} cannot be unpacked: the ZIP is damaged or cut short. Download it again.")


def _discreet(holder: str, inner: str, number: int) -> str:
    """Vendors name files after the person and the device. The user did not type this name, so it is masked."""
    inner = re.sub(r"\d{1,2}(\W|_)\d{1,2}\1\d+|\d+(\W|_)\d{1,2}\2\d{1,2}", "*", inner)  # dates
    masked = re.sub(
        r"[^-_ ./]+", lambda word: word[0] if re.fullmatch(_VENDORS_WORDS, word[0]) else "*", inner
    )
    return f"{holder}/{masked}" + (f" (file {number} by name)" if "*" in masked else "")


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX")) and name not in (".", "..")


def _files_under(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> NoReturn:
        raise BadInput(f"cannot read all of {folder}: {error.strerror}.")

    files: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        files += (Path(parent, name) for name in names if not _is_hidden(name))
        if len(files) > FILE_COUNT_LIMIT:
            raise BadInput(f"{folder} holds more than {FILE_COUNT_LIMIT:,} files, which is the limit.")
    return sorted(path for path in files if path.is_file())


def _open_archive(stream: IO[bytes], name: str, packed_bytes: int, so_far: _Unpacked) -> zipfile.ZipFile:
    """`so_far` gains its contents: a ZIP and the workbooks in it share one limit."""
    try:
        archive = zipfile.ZipFile(stream)
    except (*ZIP_FAULTS, OSError, ValueError):
        raise damaged(name) from None
    members = archive.infolist()
    so_far.size_bytes += sum(member.file_size for member in members)
    so_far.files += len(members)
    if so_far.size_bytes > UNPACKED_LIMIT_BYTES or so_far.files > FILE_COUNT_LIMIT:
        limit = f"{size_in_words(UNPACKED_LIMIT_BYTES)} in {FILE_COUNT_LIMIT:,} files"
        raise BadInput(f"{name} unpacks to too much: the limit is {limit}.")
    if so_far.size_bytes > max(PACKING_LIMIT * packed_bytes, 2**24):
        raise BadInput(f"{name} unpacks to too much: the limit is {PACKING_LIMIT} times its own size.")
    # The other methods unpack a whole block at once, whatever size the ZIP declares.
    plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if any(m.flag_bits & 1 or m.compress_type not in plain for m in members if _is_content(m)):
        raise BadInput(f"{name} is encrypted or packed in an unusual way. Unpack it and name the folder.")
    return archive


def _is_zip(stream: IO[bytes]) -> bool:
    start = stream.read(4)
    stream.seek(0)
    return start in (b"PK\x03\x04", b"PK\x05\x06")


def _is_content(member: zipfile.ZipInfo) -> bool:
    return not member.filename.endswith("/") and not any(map(_is_hidden, member.filename.split("/")))


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def _contents(file: Input) -> Iterator[Input]:
    """The file itself, or what it holds if it is a ZIP. A workbook or a document is a ZIP only inside."""
    if not _is_zip(file.stream):
        yield file
        return
    so_far = _Unpacked()
    archive = _open_archive(file.stream, file.name, file.size_bytes, so_far)
    if _is_workbook(archive) or {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()):
        file.stream.seek(0)
        yield file._replace(is_workbook=_is_workbook(archive))
        return
    members = sorted(filter(_is_content, archive.infolist()), key=lambda member: member.filename)
    for number, member in enumerate(members, start=1):
        name = _discreet(file.name, member.filename, number)
        try:
            stream = archive.open(member)
            if is_workbook := member.filename.lower().endswith((".xlsx", ".xlsm")) and _is_zip(stream):
                check_size(name, member.file_size, TABLE_LIMIT_BYTES)
                with stream:  # a workbook is read out of order, which is slow while it is packed
                    stream = io.BytesIO(stream.read(member.file_size))
                is_workbook = _is_workbook(_open_archive(stream, name, file.size_bytes, so_far))
        except (*ZIP_FAULTS, OSError, ValueError):
            raise damaged(file.name) from None
        with stream:
            yield Input(name, stream, member.file_size, file.path, False, True, is_workbook)
