"""Text files as people save them, and writing one without ever leaving half of it."""

import codecs
import io
import os
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from bolusd.daemon.errors import BadInput

# UTF-32 first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bolusd-legacy", _as_windows_1252)


def size_in_words(size_bytes: int) -> str:
    unit, name = (2**20, "MiB") if size_bytes >= 2**20 else (2**10, "KiB")
    return f"{size_bytes / unit:.0f} {name}"


def check_size(name: str, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise BadInput(f"{name} is too large: the limit is {size_in_words(limit_bytes)}.")


def open_file(path: Path, limit_bytes: int, name: str = "") -> IO[bytes]:
    """`name` stands for the path in messages."""
    name = name or str(path)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise BadInput(f"{name} is {'a folder, ' if stat.S_ISDIR(status.st_mode) else ''}not a file.")
        check_size(name, status.st_size, limit_bytes)
        return path.open("rb")
    except OSError as error:
        raise BadInput(f"cannot read {name}: {error.strerror}.") from None


def encoding_of(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, or None if they are not text."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) <= len(start) / 100:
        return "utf-8-sig"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decoded(stream: IO[bytes], name: str) -> IO[str]:
    """The stream as text, with every line end a line feed. Bytes that are not UTF-8 are Windows-1252."""
    start = stream.read(1024)
    stream.seek(0)
    encoding = encoding_of(start)
    if encoding is None:
        is_spreadsheet = start.startswith((b"PK", b"\xd0\xcf"))
        hint = " If it is a spreadsheet, save it as CSV, or as .xlsx with no password for `bolusd import`."
        raise BadInput(f"{name} is not a text file.{hint * is_spreadsheet}")
    return io.TextIOWrapper(stream, encoding, "bolusd-legacy" if encoding == "utf-8-sig" else "replace")


def read_text(path: Path, limit_bytes: int) -> str:
    with open_file(path, limit_bytes) as stream:
        return decoded(stream, str(path)).read().lstrip("\ufeff")


def write_text(path: Path, lines: Iterable[str]) -> None:
    """Replace the file in one step. A new one is for its owner alone, as it holds health data."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise BadInput(f"cannot write {path}: it is not a file.")
    draft = target.with_name(f".bolusd-{os.urandom(6).hex()}.tmp")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}.") from None
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as stream:
            stream.writelines(lines)
            stream.flush()
            os.fsync(descriptor)
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
