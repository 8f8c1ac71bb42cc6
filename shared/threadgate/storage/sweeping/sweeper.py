"""Removing for good the threads that were deleted long enough ago or half made, and whatever has expired.

A thread's own item goes last, so one that was begun is found again. Its log entries and stored results do not
wait for the retention, which would keep most of them until they expire.
"""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from msgspec import Struct
from msgspec.structs import asdict, replace

from threadgate.domain.errors import Unavailable
from threadgate.domain.ids import first_id_at, now_ms
from threadgate.storage.records.threads.starting.drafts import ABANDONED_SECONDS
from threadgate.storage.store import Store
from threadgate.storage.sweeping.erasure import Scrub, erase
from threadgate.storage.sweeping.removal import AT_ONCE, empty, remove_belongings
from threadgate.storage.sweeping.upgrade import upgrade
from threadgate.storage.table.interface import EXISTS, ConditionFailed, Delete, Key, Range, Update

log = logging.getLogger(__name__)

_LEAST_SECONDS = 60
"""Even with no retention: a turn that was running may still be putting a blob."""
_RECENT_MS = 24 * 3600 * 1000
"""For so long each run looks at a deleted thread's belongings, since a call may log after the deletion."""


class Swept(Struct):
    threads: int = 0
    blob_folders: int = 0
    failures: int = 0
    finished: bool = False


async def sweep(
    store: Store, retention_days: float, deadline: float | None = None, scrub_index: Scrub | None = None
) -> Swept:
    """Stops at `deadline`, an epoch second. What is left, or fails, waits for the next run."""
    swept = Swept()
    cutoff = max(time.time() - max(retention_days * 86400, _LEAST_SECONDS), 0)
    with suppress(TimeoutError):
        async with asyncio.timeout(None if deadline is None else deadline - time.time()):
            with _counting_failure(swept):
                await store.table.remove_expired()
                await _expired_blobs(store, swept)
            with _counting_failure(swept):
                await _deleted_threads(store, cutoff, swept)
            with _counting_failure(swept):
                await _recently_deleted(store, swept)
            with _counting_failure(swept):
                await _abandoned_drafts(store, swept)
            with _counting_failure(swept):
                await upgrade(store)
            with _counting_failure(swept):
                await erase(store, scrub_index)  # last, since it leaves no copy of what the others removed
            swept.finished = True
    log.info("sweep", extra=asdict(swept))
    return swept


async def _expired_blobs(store: Store, swept: Swept) -> None:
    parent, now = f"{store.account}/expiring", time.time()
    while due := [
        name for name in await store.blobs.folders(parent) if name.isdecimal() and int(name) <= now
    ]:
        for at in range(0, len(due), AT_ONCE):
            names = due[at : at + AT_ONCE]
            await asyncio.gather(*(store.blobs.delete_folder(f"{parent}/{name}") for name in names))
        swept.blob_folders += len(due)


async def _deleted_threads(store: Store, cutoff: float, swept: Swept) -> None:
    span = Range(f"{store.account}#deleted", high=f"at_{int(cutoff * 1e9):016x}", index="by_account")
    async for entry in store.table.query(span, 100):
        with _counting_failure(swept):
            # The index only proposes; the thread's own item decides.
            key = Key(entry["pk"], entry["sk"])
            thread = await store.table.get(key)
            if thread is not None and "deleted_at" in thread and thread["deleted_at"] <= cutoff * 1000:
                await empty(store, key)
                await store.table.write(Delete(key))
                swept.threads += 1


async def _abandoned_drafts(store: Store, swept: Swept) -> None:
    old = replace(store.drafts.marks, high=first_id_at("at", now_ms() - ABANDONED_SECONDS * 1000))
    async for entry in store.table.query(old, 100):
        with _counting_failure(swept), suppress(ConditionFailed):
            # The index may lag. A draft whose mark takes this write can no longer become a thread.
            mark = Key(entry["pk"], entry["sk"])
            await store.table.write(Update(mark, {"swept": True}, when=[EXISTS]))
            await empty(store, mark)
            await store.table.write(Delete(mark))
            swept.threads += 1


async def _recently_deleted(store: Store, swept: Swept) -> None:
    since = first_id_at("at", now_ms() - _RECENT_MS)
    async for entry in store.table.query(Range(f"{store.account}#deleted", since, index="by_account"), 100):
        with _counting_failure(swept):
            await remove_belongings(store, entry["pk"].rpartition("#")[2])


@contextmanager
def _counting_failure(swept: Swept) -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        log.error("the sweeper failed", extra={"cause": error.message})
        swept.failures += 1
