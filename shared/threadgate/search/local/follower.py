"""Keeps the index's passages in step with the store, a batch at a time.

A batch and the mark after it are one transaction, so a crash loses nothing and servers can take turns.
"""

import time
from collections.abc import Iterator
from sqlite3 import Connection

from threadgate.search.index import labels_of
from threadgate.search.local.database import as_json, from_json, set_state, state, writing
from threadgate.search.passages import passages
from threadgate.search.words import fold
from threadgate.storage.change_feed import Changes, Mark
from threadgate.storage.table.interface import Item
from threadgate.storage.table.sqlite import rewrite

BATCH = 500
AUDIT_EVERY_SECONDS = 86400

_BATCH_PASSAGES = 4000
_SCRUB_SHARE = 0.02
"""How much of the time may go to scrubbing, which rewrites the whole of the word index."""

_AMONG = "(SELECT value FROM json_each(?))"
_IN_SPANS = """(
SELECT passages.id FROM json_each(?) CROSS JOIN passages ON thread_id = json_extract(value, '$[0]')
  AND seq BETWEEN json_extract(value, '$[1]') AND json_extract(value, '$[2]'))"""
_MERGE = "INSERT INTO words (words) VALUES ('optimize')"
_NEXT_IDS = "SELECT json_group_array(id) FROM (SELECT id FROM threads WHERE id > ? ORDER BY id LIMIT ?)"


class Follower:
    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._audit: Iterator[bool] = iter(())
        self._audit_at = self._scrub_at = 0.0

    def step(self, db: Connection) -> bool:
        """Returns whether it is behind, and should be called again at once."""
        mark = Mark(*state(db, "mark", ()))
        ids, after, more = self._changes.after(mark, BATCH)
        behind = False
        if ids:
            with writing(db):
                if is_whole := self._bring_up(db, ids):
                    set_state(db, "mark", list(after))
            behind = more or not is_whole
        self._go_on_auditing(db)
        self._scrub(db)
        return behind

    def scrub_now(self, db: Connection) -> None:
        """Leave nothing in the file of any thread that the store no longer has."""
        for ids in self._indexed_threads(db):
            live = self._live(ids)
            if gone := [id for id in ids if id not in live]:
                with writing(db):
                    _remove(db, gone)
        db.execute(_MERGE)
        rewrite(db)

    def _live(self, ids: list[str]) -> dict[str, Item]:
        return {id: item for id, item in self._changes.threads(ids).items() if "deleted_at" not in item}

    def _bring_up(self, db: Connection, ids: list[str]) -> bool:
        """Make the index agree with the store on these threads. False if there is more to do for them."""
        live = self._live(ids)
        known = f"SELECT json_group_object(id, last_seq) FROM threads WHERE id IN {_AMONG}"
        seqs: dict[str, int] = from_json(db, known, as_json(ids))
        # A thread is shorter than the index has it when the store was put back from a backup.
        if gone := [id for id, seq in seqs.items() if id not in live or live[id]["last_seq"] < seq]:
            _remove(db, gone)
            seqs = {id: seq for id, seq in seqs.items() if id not in gone}
        spans = {
            id: (seqs.get(id, 0) + 1, item["last_seq"])
            for id, item in live.items()
            if item["last_seq"] > seqs.get(id, 0)
        }
        reached: dict[str, int] = {}
        new: list[tuple[object, ...]] = []
        superseded: list[tuple[str, int, int]] = []
        count = 0
        for id, row in self._changes.rows(spans, BATCH * 2):
            reached[id], count = row.seq, count + 1
            if row.replaces:
                superseded.append((id, row.replaces, row.seq - 1))
            for text in passages(row):
                # The tokenizer folds ASCII by itself.
                new.append(
                    (id, row.seq, row.role, row.created_at, text, None if text.isascii() else fold(text))
                )
            if len(new) >= _BATCH_PASSAGES:
                break
        if reached:
            _add(db, [{"id": id, "last_seq": seq, **labels_of(live[id])} for id, seq in reached.items()], new)
        if superseded:
            _remove_rows(db, superseded)
        return count < BATCH * 2 and len(new) < _BATCH_PASSAGES

    def _go_on_auditing(self, db: Connection) -> None:
        try:
            if not next(self._audit, False) and time.monotonic() >= self._audit_at:
                self._audit, self._audit_at = self._audited(db), time.monotonic() + AUDIT_EVERY_SECONDS
        except Exception:
            self._audit_at = 0
            raise

    def _audited(self, db: Connection) -> Iterator[bool]:
        """Finds what changes cannot show: a thread swept before its deletion was read, a swapped store."""
        for ids in self._every_thread(db):
            is_whole = False
            while not is_whole:
                with writing(db):
                    is_whole = self._bring_up(db, ids)
                yield True

    def _indexed_threads(self, db: Connection) -> Iterator[list[str]]:
        ids = [""]
        while ids := from_json(db, _NEXT_IDS, max(ids), BATCH):
            yield ids

    def _every_thread(self, db: Connection) -> Iterator[list[str]]:
        yield from self._indexed_threads(db)
        mark, end, more = Mark(), Mark(*state(db, "mark", ())), True
        while more and mark.rowid < end.rowid:
            ids, mark, more = self._changes.after(mark, BATCH)
            yield ids

    def _scrub(self, db: Connection) -> None:
        """Deleted words stay in the word index until it is merged, and deleted text in the file's log."""
        removals, began = state(db, "removals", 0), time.monotonic()
        if removals != state(db, "scrubbed", 0) and began >= self._scrub_at:
            db.execute(_MERGE)
            self._scrub_at = began + (time.monotonic() - began) / _SCRUB_SHARE
            if not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                set_state(db, "scrubbed", removals)


def _add(db: Connection, threads: list[dict[str, object]], new: list[tuple[object, ...]]) -> None:
    fields = ", ".join(
        f"json_extract(value, '$.{name}')" for name in ("id", "last_seq", "thread", "key", "user")
    )
    db.execute(
        f"INSERT INTO threads SELECT {fields} FROM json_each(?) WHERE true"
        " ON CONFLICT (id) DO UPDATE SET last_seq = excluded.last_seq",
        [as_json(threads)],
    )
    [last] = db.execute("SELECT coalesce(max(id), 0) FROM passages").fetchone()
    fields = ", ".join(f"json_extract(value, '$[{at}]')" for at in range(6))
    db.execute(f"INSERT INTO passages SELECT NULL, {fields} FROM json_each(?)", [as_json(new)])
    db.execute(
        "INSERT INTO words (rowid, body, labels) SELECT id, body, labels"
        " FROM documents WHERE id > ? ORDER BY id",
        [last],
    )


def _remove_rows(db: Connection, spans: list[tuple[str, int, int]]) -> None:
    """Nothing is scrubbed for these, since the store still has their text."""
    for statement in (
        "INSERT INTO words (words, rowid, body, labels)"
        f" SELECT 'delete', id, body, labels FROM documents WHERE id IN {_IN_SPANS} ORDER BY id",
        f"DELETE FROM passages WHERE id IN {_IN_SPANS}",
    ):
        db.execute(statement, [as_json(spans)])


def _remove(db: Connection, ids: list[str]) -> None:
    for statement in (
        "INSERT INTO words (words, rowid, body, labels)"
        f" SELECT 'delete', id, body, labels FROM documents WHERE thread_id IN {_AMONG} ORDER BY id",
        f"DELETE FROM passages WHERE thread_id IN {_AMONG}",
        f"DELETE FROM threads WHERE id IN {_AMONG}",
    ):
        db.execute(statement, [as_json(ids)])
    set_state(db, "removals", state(db, "removals", 0) + 1)
