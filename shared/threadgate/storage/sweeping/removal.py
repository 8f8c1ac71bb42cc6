"""Removing all that one thread has, but for the item by which it would be found again."""

import asyncio

from threadgate.storage.records.threads.rows import blob_folder
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Key, Range

AT_ONCE = 16


async def empty(store: Store, but: Key) -> None:
    """`but` is the thread's own item, or a draft's mark."""
    thread_id = but.pk.rpartition("#")[2]
    await remove_belongings(store, thread_id)
    items = []
    # DynamoDB would keep those that have expired for days.
    async for item in store.table.query(Range(but.pk, "\x01", "\U0010ffff"), AT_ONCE, expired_too=True):
        items += [item] if item["sk"] != but.sk else []
        if len(items) == AT_ONCE:
            # One by one, since a transaction costs twice as much and holds only 4 MB.
            await asyncio.gather(*map(store.discard, items))
            items.clear()
    await asyncio.gather(*map(store.discard, items))
    await store.blobs.delete_folder(blob_folder(store.account, thread_id))


async def remove_belongings(store: Store, thread_id: str) -> None:
    keys = [
        Key(each["pk"], each["sk"]) async for each in store.table.query(store.belongings.of(thread_id), 500)
    ]
    if keys and await store.belongings.gone([thread_id]):
        for at in range(0, len(keys), AT_ONCE):
            await asyncio.gather(*map(store.discard, await store.table.get_many(keys[at : at + AT_ONCE])))
