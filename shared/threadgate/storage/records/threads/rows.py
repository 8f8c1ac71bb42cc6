"""A thread's rows. Once the thread is stored, only a lease writes them."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, suppress
from typing import Any

from msgspec import Struct

from threadgate.domain import capacity, heavy
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Content, Row, Thread, text_of
from threadgate.storage.blobs.documents import INLINE_BYTES, pack, room_for, unpack, unpack_small
from threadgate.storage.blobs.interface import Blobs, Lost
from threadgate.storage.records.threads import notes, undone
from threadgate.storage.records.threads.belongings import refs_in
from threadgate.storage.records.threads.gaps import StoredGaps
from threadgate.storage.records.threads.shapes import shape_of
from threadgate.storage.records.threads.threads import no_such_thread, thread_key
from threadgate.storage.table.interface import FORMAT_2, Item, Key, Put, Range, Table

MAX_SEQ = 10**10 - 1

_PAGE = 1000
_SPARSE = 3
"""Rows are read in one range, superseded ones and all, while that is at most so many times as many."""
_KEYS_AT_ONCE = 100
_FEWEST_KEYS = 16


class RowPage(Struct, frozen=True):
    rows: list[Row]
    has_more: bool


def blob_folder(account: str, thread_id: str) -> str:
    return f"{account}/threads/{thread_id}"


class Rows:
    def __init__(self, table: Table, blobs: Blobs, gaps: StoredGaps, account: str) -> None:
        self._table = table
        self._blobs = blobs
        self._gaps = gaps
        self._account = account

    async def read(
        self,
        thread: Thread,
        first: int,
        last: int,
        *,
        descending: bool,
        limit: int,
        max_bytes: int,
        verbatim: bool = False,
        superseded: bool = False,
    ) -> RowPage:
        """Rows from `first` to `last`. It stops before `max_bytes` of content, but gives at least one.

        Unless `verbatim`, they are fit for a model: no call lacks its result in the row after it, and an
        edit's row begins with its note. Unless `superseded`, those that edits have superseded are skipped.
        """

        async def page() -> tuple[list[Item], bool]:
            found: list[Item] = []
            room = max_bytes
            source = self._items(thread, first, last, descending, limit + 1, limit + 1, superseded, max_bytes)
            async with aclosing(source):
                async for item in source:
                    room -= item["bytes"]
                    if len(found) == limit or (found and room < 0):
                        return found, True
                    found.append(item)
            return found, False

        items, has_more = await page()
        # All at once, or many requests would each load a part, and then wait for the rest.
        if not capacity.try_take(size := sum(map(room_for, items))):
            items.clear()
            await capacity.take(size)
            items, has_more = await page()
        small = iter(await unpack_small([item for item in items if "blob" not in item]))
        rows = [
            await self.load(item, has_room=True) if "blob" in item else _row(item, next(small))
            for item in items
        ]
        if verbatim:
            return RowPage(rows, has_more)
        order = -1 if descending else 1
        return RowPage(notes.paired([*map(undone.with_note, rows[::order])])[::order], has_more)

    def items(
        self,
        thread: Thread,
        first: int,
        last: int,
        *,
        descending: bool = False,
        limit: int = MAX_SEQ,
        page: int = _PAGE,
        superseded: bool = False,
    ) -> aclosing[AsyncGenerator[Item, None]]:
        """For going through many rows, `page` at a time, without loading their content."""
        return aclosing(self._items(thread, first, last, descending, limit, min(page, limit), superseded, 0))

    async def item(self, thread_id: str, seq: int) -> Item:
        """Of a row that the thread is known to have had."""
        if (item := await self._table.get(self._key(thread_id, seq))) is None:
            raise no_such_thread()
        return item

    async def get(self, thread_id: str, seq: int) -> Row | None:
        item = await self._table.get(self._key(thread_id, seq))
        return None if item is None else await self.load(item)

    async def prepare(self, thread_id: str, row: Row, lease_id: str | None) -> Put:
        """The write that stores `row`. Content too large for an item is put in a blob first."""
        item: Item = {
            "seq": row.seq,
            "kind": row.kind,
            "request_id": row.request_id,
            "model": row.model,
            "incomplete": row.incomplete or None,
            "created_at": row.created_at,
            "learned": row.learned,
            "replaces": row.replaces,
            "undone": row.undone,
            "agent": row.agent and row.agent[0],
            "agent_version": row.agent and row.agent[1],
            "label": row.label,
            "lease_id": lease_id,
            **await pack(self._blobs, blob_folder(self._account, thread_id), row.content),
        }
        if row.kind == "results" and "blob" in item:  # so that a fork need not read it
            item["refs"] = await heavy.run(_refs, row) or None
        if row.replaces:  # a release that knows no edits must not show a model the rows before this one
            item["v"] = FORMAT_2
        return Put(self._key(thread_id, row.seq), item)

    def _key(self, thread_id: str, seq: int) -> Key:
        return Key(thread_key(self._account, thread_id).pk, _sort_key(seq))

    async def _items(
        self,
        thread: Thread,
        first: int,
        last: int,
        descending: bool,
        limit: int,
        page: int,
        superseded: bool,
        room: int,
    ) -> AsyncGenerator[Item, None]:
        """`room` is how many bytes of them the caller is ready to hold."""
        last = min(last, thread.last_seq)
        while first <= last and limit > 0:
            seqs: Sequence[int]
            if superseded or not thread.gaps:
                seqs = range(first, last + 1)[:: -1 if descending else 1][:limit]
            else:
                size = min(page, limit)
                seqs = await self._gaps.standing(thread, first, last, descending=descending, limit=size)
            if not seqs:
                return
            async for item in self._at(thread.id, seqs, page, room):
                yield item
            first, last = (first, seqs[-1] - 1) if descending else (seqs[-1] + 1, last)
            limit -= len(seqs)

    async def _at(self, thread_id: str, seqs: Sequence[int], page: int, room: int) -> AsyncIterator[Item]:
        """In the order of `seqs`, which rise or fall."""
        low, high = sorted((seqs[0], seqs[-1]))
        if high - low < _SPARSE * len(seqs):
            wanted = seqs if isinstance(seqs, range) else set(seqs)
            partition = thread_key(self._account, thread_id).pk
            span = Range(partition, _sort_key(low), _sort_key(high), descending=seqs[0] > low)
            async for item in self._table.query(span, page + high - low + 1 - len(seqs)):
                if item["seq"] in wanted:
                    yield item
                if item["seq"] == seqs[-1]:  # or the table would be asked whether there are more
                    return
            return
        size = min(max(room // INLINE_BYTES, _FEWEST_KEYS), _KEYS_AT_ONCE)
        for at in range(0, len(seqs), size):
            keys = [self._key(thread_id, seq) for seq in seqs[at : at + size]]
            for item in await self._table.get_many(keys):
                yield item

    async def load(self, item: Item, *, has_room: bool = False) -> Row:
        try:
            return _row(item, await unpack(self._blobs, item, shape_of(item), has_room=has_room))
        except Lost:
            return _row(item, await self._note(item), notes.LostRow)

    async def _note(self, item: Item) -> list[JsonObject]:
        """In place of lost content. The rows beside it say which tool calls it had, or answered."""
        if item["kind"] == "input":
            return notes.for_input()
        partition, seq = item["pk"], item["seq"]
        if item["kind"] == "results":
            reply = await self._content(await self._table.get(Key(partition, _sort_key(seq - 1))))
            return notes.for_results([block for block in reply or () if block["type"] == "tool_use"])
        # The pause is read first, since it ends in the write that stores the next row.
        paused = await self._table.get(Key(partition, "pause"))
        if (after := await self._table.get(Key(partition, _sort_key(seq + 1)))) is not None:
            results = await self._content(after) if after["kind"] == "results" else None
            return notes.for_reply(block["tool_use_id"] for block in results or ())
        if paused is None:
            return notes.for_reply()
        pause = await self._content(paused)
        if pause and pause["seq"] == seq and (pause["results"] or pause["waiting"]):
            return notes.for_reply(pause["results"], pause["waiting"])
        # It has calls, and a pause is ended only by closing them.
        return notes.for_reply([f"toolu_lost_{seq}"])

    async def _content(self, item: Item | None) -> Any:
        with suppress(Lost):
            return item and await unpack(self._blobs, item, shape_of(item))
        return None


def _row(item: Item, content: Content, made: type[Row] = Row) -> Row:
    return made(
        seq=item["seq"],
        kind=item["kind"],
        content=content,
        request_id=item.get("request_id"),
        model=item.get("model") if made is Row else None,
        incomplete=item.get("incomplete", False),
        created_at=item["created_at"],
        learned=item.get("learned"),
        replaces=item.get("replaces"),
        undone=item.get("undone"),
        agent=(item["agent"], item["agent_version"]) if "agent" in item else None,
        label=item.get("label"),
    )


def _refs(results: Row) -> str:
    return " ".join(refs_in(" ".join(text_of(block["content"]) for block in results.blocks)))


def _sort_key(seq: int) -> str:
    return f"row#{seq:010d}"
