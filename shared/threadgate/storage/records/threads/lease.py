"""The right to write to a thread, held by one turn at a time.

The lease lives on the thread's item, and every write is conditional on it, so a holder that has
been replaced can write nothing. Each write may safely be repeated when its reply is lost.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from threadgate.domain.errors import Cancelled, Conflict, ThreadgateError, Unavailable
from threadgate.domain.ids import new_id, now_ms
from threadgate.domain.messages import Row, Thread
from threadgate.storage.records.threads.marking import Marking
from threadgate.storage.records.threads.rows import Rows
from threadgate.storage.records.threads.threads import LIVE, activity, no_such_thread, read_thread, thread_key
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import (
    ConditionFailed,
    Either,
    Is,
    Item,
    Key,
    Lacks,
    Put,
    Table,
    Update,
    Write,
)

LEASE_SECONDS = 12.0
RENEW_SECONDS = 3.0
WATCH_SECONDS = 1.0
"""How often a holder looks for a cancel. That is a read, which costs far less than a renewal."""
CANCEL_WAIT_SECONDS = 4.0

_OF_A_TURN = dict.fromkeys(
    ("client_calls", "lease_agent", "standing", "followed", "lease_for", "interrupt_at")
)
HOLDER_ATTRIBUTES = ("lease_id", "cancelled", *_OF_A_TURN)
"""Those of a thread's item that mean nothing without the process that holds it."""


class Lease:
    def __init__(self, table: Table, rows: Rows, account: str, thread_id: str) -> None:
        self.id = new_id("lease")
        self.thread_id = thread_id
        self._table = table
        self._rows = rows
        self._key = thread_key(account, thread_id)
        self._ours = Is("lease_id", "=", self.id)
        self._held = self._has_added = False
        self.is_followed = False
        """A reader has asked for the turn's events."""
        self.marks: Item = {}
        """What the thread's item says of the holder from the start."""
        self.marking = Marking()
        self.has_holds = False
        self.agent: str | None = None
        """That whose restricted callers may answer the holder's client tools."""

    async def acquire(self) -> Thread:
        """Take the lease, and return the thread as it now is."""
        lapsed = Is("lease_until", "<", now_ms())
        take = Update(
            self._key,
            set={"lease_id": self.id, "lease_until": _until(), **_OF_A_TURN, **self.marks},
            when=[*LIVE, Either(lapsed, self._ours)],
            transient=True,
        )
        try:
            item = await persist(lambda: self._table.update(take))
        except ConditionFailed:
            if _is_gone(await self._table.get(self._key)):
                raise no_such_thread() from None
            raise Conflict("A turn is already running on this thread. Wait for it, or cancel it.") from None
        self._held = True
        self.marking.begin(thread := read_thread(item))
        return thread

    async def keep(self, on_followed: Callable[[], None]) -> ThreadgateError:
        """Renew the lease until there is a reason to stop, and return that reason."""
        clock = asyncio.get_running_loop().time
        renewed = clock()
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            with suppress(Unavailable, ConditionFailed):
                if reason := self._stop_reason(item := await self._table.get(self._key)):
                    return reason
                if self._note_readers(item):
                    on_followed()
                if clock() - renewed >= RENEW_SECONDS:
                    not_released = Is("lease_until", ">", 0)
                    renewal = Update(
                        self._key,
                        set={"lease_until": _until()},
                        when=[self._ours, not_released],
                        transient=True,
                    )
                    await self._table.write(renewal)
                    renewed = clock()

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
        """Store the next rows with `others`, all or none. Those may have conditions only beside rows.

        Their updates of the thread's own item, which must only set attributes, are joined to the lease's.
        What `for_readers` gives goes in too, but only if a reader has asked for the turn's events.
        """
        changes: Item = {"lease_until": 0, **_OF_A_TURN}
        if not release:
            changes = {"lease_until": _until(), "client_calls": client_calls}
            changes |= {"lease_agent": self.agent} if client_calls else {}
            if standing is not None:  # a turn that has none cannot be rejoined
                changes["standing"] = standing
        changes |= self.marking.attributes(rows[-1].seq if rows else None)
        for write in others:
            if isinstance(write, Update) and write.key == self._key:
                changes |= write.set
        others = [write for write in others if write.key != self._key]
        when = [self._ours]
        if rows:
            # Moving a thread up its lists rewrites three indexes, so it is done once in a turn.
            changes |= {"last_seq": rows[-1].seq, **({} if self._has_added else activity())}
            when.append(Is("last_seq", "<", rows[0].seq))  # not stored already
        puts = [await persist(partial(self._rows.prepare, self.thread_id, row, self.id)) for row in rows]
        while True:
            logged = [await for_readers()] if for_readers and self.is_followed else []
            is_unaware = for_readers is not None and not logged
            own = Update(self._key, set=changes, when=[*when, Lacks("followed")] if is_unaware else when)
            with suppress(ConditionFailed):
                await persist(partial(self._table.write, own, *puts, *others, *logged))
                break
            thread, row = await persist(lambda: self._read_back(puts[-1].key if puts else self._key))
            # Our own row is there if an attempt went through and only its reply was lost.
            if puts and row and row["lease_id"] == self.id:
                break
            if not (is_unaware and self._note_readers(thread)):
                await self._note_strays([*others, *logged])
                raise self._stop_reason(thread) or Conflict("The thread changed under this turn.")
        self._held, self._has_added = not release, self._has_added or bool(rows)

    async def release(self, for_readers: Callable[[], Awaitable[Write]] | None = None) -> None:
        """If this fails, the lease lapses by itself."""
        if self._held:
            with suppress(ThreadgateError):
                await self.commit([], release=True, for_readers=for_readers)
            self._held = False

    async def _note_strays(self, refused: Sequence[Write]) -> None:
        """Their blobs lie outside the thread's folder, so erasure finds them only by an item."""
        for write in refused:
            if isinstance(write, Put) and "/expiring/" in (name := str(write.item.get("blob"))):
                stray = Key(self._key.pk, f"log#stray#{name.rpartition('/')[2]}")
                with suppress(Unavailable):
                    await self._table.write(Put(stray, {"blob": name, "expires": write.item["expires"]}))

    async def _read_back(self, row: Key) -> tuple[Item | None, Item | None]:
        return await self._table.get(self._key), await self._table.get(row)

    def _note_readers(self, item: Item | None) -> bool:
        self.is_followed |= item is not None and item.get("followed") == self.id
        return self.is_followed

    def _stop_reason(self, item: Item | None) -> ThreadgateError | None:
        if item is None or _is_gone(item):
            return no_such_thread()
        if item.get("cancelled") == self.id:
            return Cancelled()
        if item.get("lease_id") != self.id:
            return Conflict("This turn stalled, and a newer one has taken over the thread.")
        return None


async def cancel_holder(table: Table, key: Key, holder: str) -> None:
    """End the turn that has that lease, wherever it runs."""
    theirs = [Is("lease_id", "=", holder), Is("lease_until", ">", 0)]
    with suppress(ConditionFailed):
        await persist(lambda: table.write(Update(key, set={"cancelled": holder}, when=theirs)))
        give_up = now_ms() + CANCEL_WAIT_SECONDS * 1000
        while holder_of(await table.get(key)) == holder:
            if now_ms() > give_up:
                # It is dead or stalled, so there is no reason to wait for its lease to lapse.
                evict = Update(key, set={"lease_id": None, "lease_until": 0}, when=theirs)
                await persist(partial(table.write, evict))
            await asyncio.sleep(WATCH_SECONDS / 10)


def holder_of(thread: Item | None) -> str | None:
    """The id of the lease that is in force on a thread's item."""
    return thread.get("lease_id") if thread and thread["lease_until"] >= now_ms() else None


def _is_gone(thread: Item | None) -> bool:
    return thread is None or "deleted_at" in thread


def _until() -> int:
    return now_ms() + int(LEASE_SECONDS * 1000)
