"""The files behind what the user named: files, folders and ZIPs, each within its limit."""

import os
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


class Input(NamedTuple):
    name: str
    stream: IO[bytes]  # open until the next input is asked for
    size_bytes: int
    path: Path  # on disk: the file, or its ZIP
    was_named: bool  # by the user, and not merely found in a folder or ZIP


def open_inputs(paths: Sequence[Path]) -> Iterator[Input]:
    for named in paths:
        is_folder = os.path.isdir(named)  # noqa: PTH112 - Path.is_dir raises where this says no
        for path in _files_under(named) if is_folder else [named]:
            with open_file(path, FILE_LIMIT_BYTES) as stream:
                is_zip = stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
                stream.seek(0)
                archive = _open_archive(stream, path) if is_zip else None
                if archive is None:
                    stream.seek(0)
                    yield Input(str(path), stream, path.stat().st_size, path, not is_folder)
                else:
                    yield from _members(archive, path)


def damaged(name: object) -> BadInput:
    return BadInput(f"{name} cannot be unpacked: the ZIP is damaged or cut short. Download it again.")


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX")) and name not in (".", "..")


def _files_under(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> NoReturn:
        raise BadInput(f"cannot read {error.filename}: {error.strerror}.")

    files: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        files += (Path(parent, name) for name in names if not _is_hidden(name))
        if len(files) > FILE_COUNT_LIMIT:
            raise BadInput(f"{folder} holds more than {FILE_COUNT_LIMIT:,} files, which is the limit.")
    return sorted(path for path in files if path.is_file())


def _open_archive(stream: IO[bytes], path: Path) -> zipfile.ZipFile | None:
    """None for a spreadsheet's workbook, which is a ZIP only inside."""
    try:
        archive = zipfile.ZipFile(stream)
    except (*ZIP_FAULTS, OSError, ValueError):
        raise damaged(path) from None
    members = archive.infolist()
    unpacked_bytes = sum(member.file_size for member in members)
    if unpacked_bytes > UNPACKED_LIMIT_BYTES or len(members) > FILE_COUNT_LIMIT:
        limit = f"{size_in_words(UNPACKED_LIMIT_BYTES)} in {FILE_COUNT_LIMIT:,} files"
        raise BadInput(f"{path} unpacks to too much: the limit is {limit}.")
    if unpacked_bytes > max(PACKING_LIMIT * path.stat().st_size, 2**24):
        raise BadInput(f"{path} unpacks to too much: the limit is {PACKING_LIMIT} times its own size.")
    return None if {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()) else archive


def _members(archive: zipfile.ZipFile, path: Path) -> Iterator[Input]:
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        if member.filename.endswith("/") or any(map(_is_hidden, member.filename.split("/"))):
            continue
        # The other methods unpack a whole block at once, whatever size the ZIP declares.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadInput(f"{path} is encrypted or packed in an unusual way. Unpack it and name the folder.")
        printable = "".join(letter if letter.isprintable() else "?" for letter in member.filename)
        try:
            stream = archive.open(member)
        except (*ZIP_FAULTS, OSError, ValueError):
            raise damaged(path) from None
        with stream:
            yield Input(f"{path}/{printable}", stream, member.file_size, path, was_named=False)
