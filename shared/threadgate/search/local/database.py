"""The index's file. Several servers may share it."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from threadgate.domain import jsonio
from threadgate.domain.errors import Unavailable
from threadgate.storage.table.sqlite import use_wal

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

FORMAT = 1
"""A file of any other is made anew."""

_WAIT_SECONDS = 30
# Vectors are in a plain table, so that indexes narrow a search and deleting needs no extension.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS state (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE IF NOT EXISTS threads (
  id TEXT PRIMARY KEY, last_seq INTEGER, thread TEXT, key TEXT, user TEXT) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_thread ON threads (thread);
CREATE INDEX IF NOT EXISTS by_key ON threads (key);
CREATE INDEX IF NOT EXISTS by_user ON threads (user) WHERE user IS NOT NULL;
CREATE TABLE IF NOT EXISTS passages (
  id INTEGER PRIMARY KEY AUTOINCREMENT, thread_id TEXT, seq INTEGER, role TEXT, created_at INTEGER,
  text TEXT, folded TEXT);
CREATE INDEX IF NOT EXISTS by_row ON passages (thread_id, seq);
CREATE VIEW IF NOT EXISTS documents AS
  SELECT passages.id, thread_id, coalesce(folded, text) AS body,
    thread || ' ' || key || ' ' || coalesce(user, '') AS labels
  FROM passages JOIN threads ON threads.id = thread_id;
CREATE VIRTUAL TABLE IF NOT EXISTS words USING fts5 (
  body, labels, content = '', columnsize = 0,
  tokenize = "porter unicode61 remove_diacritics 0 categories 'L* N* M* So'");
CREATE TABLE IF NOT EXISTS vectors (
  id INTEGER PRIMARY KEY REFERENCES passages ON DELETE CASCADE, vector BLOB);
CREATE TABLE IF NOT EXISTS pending (
  id INTEGER PRIMARY KEY REFERENCES passages ON DELETE CASCADE,
  tries INTEGER DEFAULT 0, due REAL DEFAULT 0);
CREATE INDEX IF NOT EXISTS by_turn ON pending (tries, id DESC);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Database:
    """A connection, and the one thread that uses it."""

    def __init__(self, path: Path) -> None:
        self.db = _connect(path)
        # A power cut may lose the last batches, along with the mark that says they were read.
        self.db.executescript(
            "PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON"
        )
        self._thread = ThreadPoolExecutor(1, "search")

    async def run(
        self, work: Callable[Concatenate[sqlite3.Connection, P], T], *arguments: P.args, **options: P.kwargs
    ) -> T:
        try:
            return await asyncio.wrap_future(self._thread.submit(work, self.db, *arguments, **options))
        except (sqlite3.Error, OSError) as error:
            fix = " Stop the gateway and delete search.db, which it then makes anew." * _is_damage(error)
            raise Unavailable(f"The search index failed: {error}.{fix}") from error

    def close(self) -> None:
        self.db.interrupt()
        self._thread.shutdown(cancel_futures=True)
        self.db.close()


def prepare(path: Path) -> None:
    """Make the file, unless one is there that can be used."""
    give_up = time.monotonic() + _WAIT_SECONDS
    while True:
        path.touch(mode=0o600)
        try:
            with closing(_connect(path)) as db:
                use_wal(db)
                [version] = db.execute("PRAGMA user_version").fetchone()
                if version == 0:
                    db.executescript(_SCHEMA)
                if version in (0, FORMAT):
                    state(db, "mark")
                    return
        except sqlite3.Error as error:
            if not _is_damage(error) or time.monotonic() > give_up:
                raise
        log.warning("the search index is damaged or of another version, and is made anew")
        remove(path)


def remove(path: Path) -> None:
    for suffix in ("-wal", "-shm", ""):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


@contextmanager
def writing(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


def state(db: sqlite3.Connection, name: str, default: Any = None) -> Any:
    found = db.execute("SELECT value FROM state WHERE name = ?", [name]).fetchone()
    return jsonio.loads(found[0]) if found else default


def set_state(db: sqlite3.Connection, name: str, value: Any) -> None:
    db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", [name, as_json(value)])


def as_json(value: Any) -> str:
    """A batch crosses to SQLite, and back, as one value: each row alone would wait for the interpreter."""
    return jsonio.dumps(value)


def from_json(db: sqlite3.Connection, statement: str, *values: object) -> Any:
    return jsonio.loads(db.execute(statement, values).fetchall()[0][0])


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False)


def _is_damage(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
