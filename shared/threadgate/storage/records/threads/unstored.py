"""In a lease's place, for a turn that has no thread. It stores none of the turn's content."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from threadgate.domain.errors import ThreadgateError, Unavailable
from threadgate.domain.ids import now_ms
from threadgate.domain.messages import Row, Thread
from threadgate.storage.records.threads import lease
from threadgate.storage.records.threads.rows import Rows
from threadgate.storage.records.threads.threads import is_thread_id, thread_key
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import ConditionFailed, Item, Key, Put, Table, Write


def sign_of_life(account: str, thread_id: str) -> Key:
    """The item that says whether a turn is still running, by which its holds on meters last."""
    is_stored = is_thread_id(thread_id)
    return thread_key(account, thread_id) if is_stored else Key(f"{account}#running#{thread_id}", "turn")


class Unstored(lease.Lease):
    def __init__(self, table: Table, rows: Rows, account: str, thread: Thread) -> None:
        super().__init__(table, rows, account, thread.id)
        self._thread = thread
        self._sign = sign_of_life(account, thread.id)

    async def acquire(self) -> Thread:
        self.marking.begin(self._thread)
        return self._thread

    async def keep(self, on_followed: Callable[[], None]) -> ThreadgateError:
        """Nobody asks after a hold that is younger than a lease, so a short turn writes nothing."""
        while True:
            await asyncio.sleep(lease.RENEW_SECONDS)
            if self.has_holds:
                until = now_ms() + int(lease.LEASE_SECONDS * 1000)
                alive: Item = {"lease_id": self.id, "lease_until": until, "expires": int(time.time()) + 3600}
                with suppress(Unavailable):
                    await self._table.write(Put(self._sign, alive))

    async def commit(
        self,
        rows: Sequence[Row],
        others: Sequence[Write] = (),
        *,
        client_calls: str | None = None,
        release: bool = False,
        standing: str | None = None,
        for_readers: Callable[[], Awaitable[Write]] | None = None,
    ) -> None:
        if writes := [write for write in others if write.key.pk != self._key.pk]:
            with suppress(ConditionFailed):  # an attempt went through, and only its reply was lost
                await persist(lambda: self._table.write(*writes))
