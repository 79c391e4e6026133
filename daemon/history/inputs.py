"""The files behind what the user named: files, folders and ZIPs, each within its limit."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple, NoReturn

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.text import open_file, size_in_words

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


def open_inputs(paths: Sequence[Path]) -> Iterator[Input]:
    for named in paths:
        is_folder = os.path.isdir(named)  # noqa: PTH112 - Path.is_dir raises where this says no
        for number, path in enumerate(_files_under(named) if is_folder else [named], start=1):
            name = _discreet(str(named), str(path.relative_to(named)), number) if is_folder else str(path)
            with open_file(path, FILE_LIMIT_BYTES, name) as stream:
                is_zip = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
                stream.seek(0)
                archive = _open_archive(stream, path, name) if is_zip else None
                if archive is None:
                    stream.seek(0)
                    yield Input(name, stream, path.stat().st_size, path, not is_folder)
                else:
                    yield from _members(archive, path, name)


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


def _open_archive(stream: IO[bytes], path: Path, name: str) -> zipfile.ZipFile | None:
    """None for a spreadsheet's workbook, which is a ZIP only inside."""
    try:
        archive = zipfile.ZipFile(stream)
    except (*ZIP_FAULTS, OSError, ValueError):
        raise damaged(name) from None
    members = archive.infolist()
    unpacked_bytes = sum(member.file_size for member in members)
    if unpacked_bytes > UNPACKED_LIMIT_BYTES or len(members) > FILE_COUNT_LIMIT:
        limit = f"{size_in_words(UNPACKED_LIMIT_BYTES)} in {FILE_COUNT_LIMIT:,} files"
        raise BadInput(f"{name} unpacks to too much: the limit is {limit}.")
    if unpacked_bytes > max(PACKING_LIMIT * path.stat().st_size, 2**24):
        raise BadInput(f"{name} unpacks to too much: the limit is {PACKING_LIMIT} times its own size.")
    return None if {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()) else archive


def _members(archive: zipfile.ZipFile, path: Path, name: str) -> Iterator[Input]:
    members = (
        m
        for m in archive.infolist()
        if not m.filename.endswith("/") and not any(map(_is_hidden, m.filename.split("/")))
    )
    for number, member in enumerate(sorted(members, key=lambda member: member.filename), start=1):
        # The other methods unpack a whole block at once, whatever size the ZIP declares.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadInput(f"{name} is encrypted or packed in an unusual way. Unpack it and name the folder.")
        try:
            stream = archive.open(member)
        except (*ZIP_FAULTS, OSError, ValueError):
            raise damaged(name) from None
        with stream:
            inner = _discreet(name, member.filename, number)
            yield Input(inner, stream, member.file_size, path, was_named=False, is_packed=True)
