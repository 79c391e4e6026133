"""The journal: one append-only SQLite table, in which each row's hash covers the row before it.

It uses SQLite's rollback journal and not WAL, so that everything committed is in the one file:
a copy is whole, and a file cut short fails to open instead of quietly losing its last doses.
"""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast, get_args

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.loop.journal.entries import Entry, key_of
from bolusd.daemon.plain import from_plain, to_plain

FORMAT_VERSION = 2
APPLICATION_ID = 0x626F6C75
KINDS: dict[str, type[Entry]] = {kind.__name__: kind for kind in get_args(Entry)}
# Readers take rows in short batches, so that they never keep the daemon from writing.
BATCH_ROWS = 200

SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE entries (
    seq INTEGER PRIMARY KEY, time_s REAL NOT NULL, kind TEXT NOT NULL, key TEXT NOT NULL,
    body TEXT NOT NULL, hash TEXT NOT NULL
);
CREATE INDEX by_kind ON entries (kind, seq);
CREATE INDEX by_key ON entries (kind, key, seq) WHERE key != '';
"""

E = TypeVar("E", bound=Entry)


class JournalError(Failure):
    """The journal cannot be written or read just now."""


class JournalDamaged(JournalError, BadInput):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(
            f"the journal {path} is damaged ({cause}). Move it aside and keep it; a new journal takes insulin "
            "on board from the pump's history, but not pen doses or meal IDs."
        )


class Row(NamedTuple):
    seq: int
    time_s: float
    kind: str
    key: str
    body: str
    hash: str

    def entry(self) -> Entry:
        return from_plain(KINDS[self.kind], json.loads(self.body))

    def hash_after(self, previous: "Row | None") -> str:
        covered = json.dumps([previous.hash if previous else "", *self[:-1]], default=repr)
        return hashlib.sha256(covered.encode()).hexdigest()

    def follows(self, previous: "Row | None") -> bool:
        return self.seq == (previous.seq if previous else 0) + 1 and self.hash == self.hash_after(previous)


class Keeping(Enum):
    """Only the bench may keep a journal less safely than synced; no setting can."""

    SYNCED = auto()
    UNSYNCED = auto()
    IN_MEMORY = auto()


class Journal:
    def __init__(self, path: Path, *, create: bool = False, keeping: Keeping = Keeping.SYNCED) -> None:
        self.path = path
        if keeping is Keeping.IN_MEMORY:
            self._db = sqlite3.connect(":memory:", isolation_level=None)
            self._db.executescript(SCHEMA)
            return
        if create and not path.exists():
            _create(path)
        if not path.is_file():
            raise BadInput(f"there is no journal at {path}")
        with self._errors():
            # Where the file is not writable, SQLite falls back on reading.
            self._db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True, isolation_level=None)
        try:
            self._check_format()
            self._query("PRAGMA journal_mode = TRUNCATE")
            self._query(f"PRAGMA synchronous = {'EXTRA' if keeping is Keeping.SYNCED else 'OFF'}")
            self._query("PRAGMA cache_size = -256")
            # Format 2 only adds kinds and keys, so the rows stay as they are. An older bolusd must not
            # go on from them, as it would not see a retraction or a stopped basal.
            if create and self._query("PRAGMA user_version")[0][0] != FORMAT_VERSION:
                self._query(f"PRAGMA user_version = {FORMAT_VERSION}")
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def append(self, time_s: float, entry: Entry, earlier: Iterable[tuple[float, Entry]] = ()) -> None:
        """Returns once the entry and those `earlier` are synced to disk, in one write: all of them, or none."""
        with self._errors(), self._db:
            self._db.execute("BEGIN")
            last = self.last_row()
            for each_s, each in (*earlier, (time_s, entry)):
                body = json.dumps(to_plain(each), separators=(",", ":"))
                row = Row(
                    last.seq + 1 if last else 1, float(each_s), type(each).__name__, key_of(each), body, ""
                )
                last = row._replace(hash=row.hash_after(last))
                self._db.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)", last)

    def last_row(self) -> Row | None:
        return next(iter(self._rows("ORDER BY seq DESC LIMIT 1")), None)

    def latest(self, kind: type[E], key: str = "") -> E | None:
        """The newest entry of a kind, or of a kind and key."""
        row = self.latest_row(kind, key)
        return cast(E, self.entry_in(row)) if row else None

    def keyed(self, kind: type[E], key: str) -> list[E]:
        """Every entry of a kind and key, newest first."""
        rows = self._rows("WHERE kind = ? AND key = ? AND key != '' ORDER BY seq DESC", kind.__name__, key)
        return [cast(E, self.entry_in(self._checked(row))) for row in rows]

    def latest_row(self, kind: type, key: str = "") -> Row | None:
        by_key, values = ("AND key = ? AND key != ''", (key,)) if key else ("", ())
        rows = self._rows(f"WHERE kind = ? {by_key} ORDER BY seq DESC LIMIT 1", kind.__name__, *values)
        return self._checked(rows[0]) if rows else None

    def _checked(self, row: Row) -> Row:
        if not row.follows(next(iter(self._rows("WHERE seq = ?", row.seq - 1)), None)):
            raise JournalDamaged(self.path, f"entry {row.seq} does not match its hash")
        return row

    def check_indexes(self) -> None:
        """The hashes cannot show that the table or an index has lost its end, but each can show it of the other."""
        for kind in KINDS.values():
            if (row := self.latest_row(kind)) and row != self.latest_row(kind, row.key):
                raise JournalDamaged(self.path, f"its index lacks entry {row.seq}")

    def entry_in(self, row: Row) -> Entry:
        try:
            return row.entry()
        except (ValueError, KeyError, TypeError) as error:
            raise JournalDamaged(self.path, f"entry {row.seq} cannot be read: {error}") from None

    def rows(self, after_seq: int = -(2**63)) -> Iterator[Row]:
        return self._batches("seq > ? ORDER BY seq", after_seq)

    def rows_newest_first(self) -> Iterator[Row]:
        return self._batches("seq < ? ORDER BY seq DESC", 2**63 - 1)

    def _batches(self, clause: str, seq: int) -> Iterator[Row]:
        while batch := self._rows(f"WHERE {clause} LIMIT {BATCH_ROWS}", seq):
            yield from batch
            seq = batch[-1].seq

    def _check_format(self) -> None:
        if self._query("PRAGMA application_id")[0][0] != APPLICATION_ID:
            raise JournalDamaged(self.path, "it is empty, or not a bolusd journal")
        if (version := self._query("PRAGMA user_version")[0][0]) not in range(1, FORMAT_VERSION + 1):
            raise BadInput(f"the journal {self.path} has format {version}, which needs a newer bolusd")
        # SQLite would pad a last page that was cut short with zeros.
        if self.path.stat().st_size % self._query("PRAGMA page_size")[0][0]:
            raise JournalDamaged(self.path, "it is cut short")

    def _rows(self, clause: str, *values: object) -> list[Row]:
        return [Row(*row) for row in self._query(f"SELECT * FROM entries {clause}", *values)]

    def _query(self, sql: str, *values: object) -> list[Any]:
        with self._errors():
            return self._db.execute(sql, values).fetchall()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise JournalDamaged(self.path, error) from None
            raise JournalError(f"cannot use the journal {self.path}: {error}") from None


def _create(path: Path) -> None:
    """Appears whole or not at all, so an empty file is always damage and never a fresh start."""
    draft = path.with_name(f"{path.name}.new")
    try:
        draft.unlink(missing_ok=True)
        draft.touch(mode=0o640)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(f"BEGIN; {SCHEMA} COMMIT;")
        draft.replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
    except (OSError, sqlite3.Error) as error:
        raise JournalError(f"cannot create the journal {path}: {error}") from None
