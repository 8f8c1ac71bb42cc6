"""Reading a thread's rows back, each reply with what has become of its calls."""

from collections.abc import AsyncIterator

from msgspec import Struct

from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Thread
from threadgate.storage.records.threads.turn_state import waiting_calls
from threadgate.storage.store import Store
from threadgate.storage.table.paging import PAGE_BYTES

_PAGE = 50


class Stored(Struct):
    """An input or a reply, with what has become of its calls."""

    row: Row
    results: dict[str, JsonObject] = {}
    waiting: list[JsonObject] = []
    """For approval."""

    @classmethod
    async def read(cls, store: Store, thread_id: str, row: Row, after: Row | None = None) -> "Stored":
        if not row.tool_calls:
            return cls(row)
        pause = None if after else await store.turn_state(thread_id).pause()
        if pause and pause["seq"] == row.seq:
            return cls(row, pause["results"], waiting_calls(pause, for_client=False))
        after = after or await store.rows.get(thread_id, row.seq + 1)
        blocks = after.blocks if after else []
        return cls(row, {block["tool_use_id"]: block for block in blocks if block["type"] == "tool_result"})


async def stored_between(
    store: Store, thread: Thread, first: int, last: int, *, descending: bool = False, superseded: bool = False
) -> AsyncIterator[Stored]:
    while first <= last:
        page = await store.rows.read(
            thread,
            first,
            last,
            descending=descending,
            limit=_PAGE,
            max_bytes=PAGE_BYTES,
            verbatim=True,
            superseded=superseded,
        )
        by_seq = {row.seq: row for row in page.rows}
        for row in page.rows:
            if row.kind != "results":
                yield await Stored.read(store, thread.id, row, by_seq.get(row.seq + 1))
        if not page.has_more:
            return
        first, last = (first, page.rows[-1].seq - 1) if descending else (page.rows[-1].seq + 1, last)
