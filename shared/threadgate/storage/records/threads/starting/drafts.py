"""Threads that begin with rows: forks, and history that a caller brings.

The rows are too many for one write, so they are stored first, and the thread's own item last. Until then
nothing can find them but the sweeper, by a mark that goes in the write that stores that item.
"""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from threadgate.domain.errors import Unavailable
from threadgate.domain.ids import new_sorted_id
from threadgate.domain.messages import Row, Source, Thread
from threadgate.storage.records.threads.marking import marked
from threadgate.storage.records.threads.previews import preview_in
from threadgate.storage.records.threads.rows import Rows
from threadgate.storage.records.threads.threads import Threads, read_thread, thread_key
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import (
    EXISTS,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Lacks,
    Put,
    Range,
    Table,
)

ABANDONED_SECONDS = 3600
"""A draft of this age is swept."""
_MAX_SECONDS = 14 * 60
_MARK = "draft"
_AT_ONCE = 16


class Drafts:
    def __init__(self, table: Table, threads: Threads, rows: Rows, account: str) -> None:
        self._table = table
        self._threads = threads
        self._rows = rows
        self._account = account
        self.marks = Range(f"{account}#drafts", index="by_account")
        """Oldest first."""

    async def with_rows(self, thread: Item, rows: Sequence[Row]) -> Thread:
        """`thread` is a new thread's item, and `rows` are a caller's, counted from 1."""
        thread = {**thread, "last_seq": len(rows), **preview_in(rows), **marked(Source("history", 1), 0)}
        async with self.making(thread):
            puts = [await persist(partial(self._rows.prepare, thread["id"], row, None)) for row in rows]
            await persist(lambda: self._table.put_many(puts))
        return read_thread(thread)

    @asynccontextmanager
    async def making(self, thread: Item) -> AsyncIterator[None]:
        """The block stores what the thread begins with. If it ends well, the thread is stored."""
        key = thread_key(self._account, thread["id"])
        listed = {"by_account": self.marks.partition, "rank": new_sorted_id("at")}
        mark = Put(Key(key.pk, _MARK), {**listed, "end_user_id": thread["end_user_id"]})
        await persist(lambda: self._table.write(mark))
        try:
            async with asyncio.timeout(_MAX_SECONDS):
                yield
        except TimeoutError:
            raise _too_slow() from None
        await self._threads.lists.post_signs(thread)
        unmark = Delete(mark.key, when=[EXISTS, Lacks("swept")])
        try:
            await persist(lambda: self._table.write(Put(key, thread), unmark))
        except ConditionFailed:
            # The thread is there if an attempt went through and only its reply was lost.
            if await persist(lambda: self._table.get(key)) is None:
                raise _too_slow() from None


@asynccontextmanager
async def side_by_side() -> AsyncIterator["Crew"]:
    """The block ends when all of its jobs have. The first failure stops the rest, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            yield Crew(group)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


class Crew:
    def __init__(self, group: asyncio.TaskGroup) -> None:
        self._group = group
        self._slots = asyncio.Semaphore(_AT_ONCE)

    async def start(self, job: partial[Coroutine[Any, Any, None]]) -> None:
        """Waits until fewer than the most are running. The job must be safe to repeat."""
        await self._slots.acquire()
        self._group.create_task(persist(job)).add_done_callback(lambda _: self._slots.release())


def _too_slow() -> Unavailable:
    return Unavailable("Storing the thread's rows took too long, so no thread was made. Try again.")
