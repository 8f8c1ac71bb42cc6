"""The Table in a SQLite file. Several processes may share it."""

import asyncio
import logging
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from threadgate.domain import jsonio
from threadgate.domain.errors import Unavailable
from threadgate.storage.table.interface import INDEXES, Item, Key, Put, Range, Table, Update, Write
from threadgate.storage.table.staging import Staging

log = logging.getLogger(__name__)

T = TypeVar("T")
_Waiting: TypeAlias = tuple[Sequence[Write], Future[list[Item]]]

# These attributes are copied out of the item's JSON so that they can be indexed.
_COLUMNS = ("pk", "sk", "expires", "rank", *INDEXES)
_SCHEMA = [
    f"CREATE TABLE IF NOT EXISTS items ({', '.join(_COLUMNS)}, item TEXT NOT NULL, PRIMARY KEY (pk, sk))",
    "CREATE INDEX IF NOT EXISTS expiring ON items (expires) WHERE expires IS NOT NULL",
    *(
        f"CREATE INDEX IF NOT EXISTS {name} ON items ({name}, rank) WHERE {name} IS NOT NULL"
        for name in INDEXES
    ),
]
_READ = "SELECT group_concat(item) FROM ({}) CROSS JOIN items ON pk = column1 AND sk = column2"
_MAX_ROWS = 100  # older versions of SQLite take 999 values in a statement
_MAX_GROUP = 32
_SMALL_COMMIT = 128 * 1024
_PAGE_BYTES = 1024 * 1024
_WAIT_SECONDS = 10


class SqliteTable(Table):
    def __init__(self, path: Path) -> None:
        path.touch(mode=0o600)
        self._transient = False
        self._waiting: deque[_Waiting] = deque()
        # One thread owns the connection, which keeps SQLite off the event loop and needs no lock.
        self._thread = ThreadPoolExecutor(1, "sqlite")
        try:
            self._db = sqlite3.connect(
                path, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
            use_wal(self._db)
            for statement in ["PRAGMA synchronous = FULL", *_SCHEMA]:
                self._db.execute(statement)
        except sqlite3.Error as error:
            raise Unavailable(f"The database {path} cannot be opened: {error}.") from None

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()

    async def update(self, update: Update) -> Item:
        return (await self._write([update]))[0]

    async def write(self, *writes: Write) -> None:
        await self._write(writes)

    async def put_many(self, puts: Sequence[Put]) -> None:
        for at in range(0, len(puts), _MAX_ROWS):
            await self._write(puts[at : at + _MAX_ROWS])

    async def remove_expired(self) -> None:
        await self._run(
            lambda: self._db.execute("DELETE FROM items WHERE expires <= ?", [time.time()]).rowcount
        )

    async def scrub(self) -> None:
        await self._run(lambda: rewrite(self._db))

    async def _get(self, keys: list[Key]) -> list[Item]:
        return await self._run(lambda: self._read(keys))

    async def _page(self, span: Range, limit: int, after: Item | None) -> tuple[list[Item], Item | None]:
        return await self._run(lambda: self._select(span, limit, after))

    async def _scan(self, after: Item | None) -> tuple[list[Item], Item | None]:
        return await self._run(lambda: self._select_after(Key(after["pk"], after["sk"]) if after else None))

    async def _run(self, work: Callable[[], T]) -> T:
        with _as_unavailable():
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _read(self, keys: Sequence[Key]) -> list[Item]:
        return [item for (text,) in self._with_values(_READ, keys) for item in _decode(text or "")]

    def _select(self, span: Range, limit: int, after: Item | None) -> tuple[list[Item], Item | None]:
        partition, order = (span.index, "rank") if span.index else ("pk", "sk")
        low, high = span.low, span.high
        if after is not None:
            low, high = (low, after[order]) if span.descending else (after[order], high)
        rows = self._db.execute(
            f"SELECT pk, sk, rank, {'NULL' if span.index else 'item'} FROM items"
            f" WHERE {partition} = ? AND {order} BETWEEN ? AND ? AND {order} IS NOT ?"
            f" ORDER BY {order} {'DESC' if span.descending else 'ASC'}",
            [span.partition, low, high, after and after[order]],
        )
        items: list[Item] = []
        size = 0
        for pk, sk, rank, text in rows:
            items += _decode(text) if text else [{"pk": pk, "sk": sk, "rank": rank}]
            size += len(text or "")
            if len(items) == limit or size > _PAGE_BYTES:
                rows.close()
                return items, items[-1]
        return items, None

    def _select_after(self, key: Key | None) -> tuple[list[Item], Item | None]:
        query = "SELECT item FROM items WHERE (pk, sk) > (?, ?) ORDER BY pk, sk"
        items, size = [], 0
        with closing(self._db.execute(query, key or ("", ""))) as rows:
            for (text,) in rows:
                items += _decode(text)
                if (size := size + len(text)) > _PAGE_BYTES:
                    return items, items[-1]
        return items, None

    async def _write(self, writes: Sequence[Write]) -> list[Item]:
        outcome: Future[list[Item]] = Future()
        self._waiting.append((writes, outcome))
        self._thread.submit(self._commit_waiting)
        return await asyncio.wrap_future(outcome)

    def _commit_waiting(self) -> None:
        """The transactions that have queued up share one commit, and so one wait for the disk."""
        group = [self._waiting.popleft() for _ in range(min(len(self._waiting), _MAX_GROUP))]
        if group := [
            (writes, outcome) for writes, outcome in group if outcome.set_running_or_notify_cancel()
        ]:
            self._settle(group)

    def _settle(self, group: list[_Waiting]) -> None:
        results: Sequence[list[Item] | Exception]
        try:
            with _as_unavailable():
                results = self._commit([writes for writes, _ in group])
        except Exception as error:
            if len(group) > 1 and not isinstance(error, Unavailable):
                # A value that cannot be stored must fail only the transaction that holds it.
                for one in group:
                    self._settle([one])
                return
            results = [error] * len(group)
        for (_, outcome), result in zip(group, results, strict=True):
            if isinstance(result, Exception):
                outcome.set_exception(result)
            else:
                outcome.set_result(result)

    def _commit(self, transactions: list[Sequence[Write]]) -> list[list[Item] | Exception]:
        writes = [write for transaction in transactions for write in transaction]
        # The log is synced from its start, so a later write makes a transient one durable too.
        transient = all(isinstance(write, Update) and write.transient for write in writes)
        if transient != self._transient:
            self._db.execute(f"PRAGMA synchronous = {'NORMAL' if transient else 'FULL'}")
            self._transient = transient
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            read = self._read([*{write.key for write in writes if write.when or isinstance(write, Update)}])
            staging = Staging(read)
            results = [staging.apply(transaction) for transaction in transactions]
            stored: list[tuple[Any, ...]] = [
                (*map(item.get, _COLUMNS), _encode(item)) for item in staging.changed.values() if item
            ]
            # A prepared statement holds on to its last values, and there is one for each number of rows.
            is_small = sum(len(row[-1]) for row in stored) <= _SMALL_COMMIT
            self._with_values("INSERT OR REPLACE INTO items {}", stored, _MAX_ROWS if is_small else 1)
            if removed := [key for key, item in staging.changed.items() if not item]:
                self._db.executemany("DELETE FROM items WHERE pk = ? AND sk = ?", removed)
        return results

    def _with_values(
        self, statement: str, rows: Sequence[tuple[object, ...]], at_once: int = _MAX_ROWS
    ) -> list[Any]:
        """One statement for many rows, since each has to take the interpreter's lock from a busy loop."""
        found = []
        for at in range(0, len(rows), at_once):
            part = rows[at : at + at_once]
            values = "VALUES " + ", ".join([f"({', '.join('?' * len(part[0]))})"] * len(part))
            found += self._db.execute(statement.format(values), [*chain(*part)]).fetchall()
        return found


def use_wal(db: sqlite3.Connection) -> None:
    """Of two servers that start together on a new file, one is refused the change without a wait."""
    give_up = time.monotonic() + _WAIT_SECONDS
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > give_up:
                raise
        time.sleep(0.05)


def rewrite(db: sqlite3.Connection) -> None:
    """Deleted bytes stay in free pages, in the gaps of pages that were split, and in the log.

    Rowids, which the search index follows, are kept in a table that has indexes.
    """
    db.execute("VACUUM")
    if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        raise sqlite3.OperationalError("another process keeps its log in use")


@contextmanager
def _as_unavailable() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        log.error("the database failed", extra={"cause": str(error)})
        raise Unavailable(f"The database failed: {error}.") from error


def _encode(item: Item) -> str:
    return jsonio.dumps({k: {"hex": v.hex()} if isinstance(v, bytes) else v for k, v in item.items()})


def _decode(text: str) -> list[Item]:
    """From items with commas between them."""
    items = jsonio.loads(f"[{text}]")
    return [{k: bytes.fromhex(v["hex"]) if isinstance(v, dict) else v for k, v in i.items()} for i in items]
