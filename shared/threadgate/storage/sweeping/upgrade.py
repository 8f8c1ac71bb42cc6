"""Putting what the first release stored in the indexes where this one would have.

Nothing waits for it: those items are read correctly as they are, only more slowly. Until then, a waiting
approval is listed only on its own thread.
"""

import asyncio
from contextlib import suppress

from threadgate.domain.errors import NotFound
from threadgate.domain.identity import ApiKey
from threadgate.domain.ids import new_sorted_id
from threadgate.storage.records.threads.belongings import thread_of
from threadgate.storage.records.threads.threads import LIVE
from threadgate.storage.records.threads.turn_state import waiting_turns
from threadgate.storage.store import Store
from threadgate.storage.table.interface import EXISTS, ConditionFailed, Item, Key, Lacks, Update

_AT_ONCE = 16


def progress_of(store: Store) -> Key:
    """Without this item, the next sweep begins again."""
    return Key(f"{store.account}#upgrades", "indexes-3")


def is_outdated(store: Store, item: Item) -> bool:
    if item["sk"] == "thread":
        return store.threads.lists.is_on_shared_list(item)
    if item["sk"] == "pause":
        return "rank" not in item
    return "by_account" not in item and thread_of(item) is not None


async def upgrade(store: Store) -> None:
    """One pass over the whole table, in as many calls as it takes."""
    state = await store.table.get(progress_of(store)) or {}
    after = Key(state["after_pk"], state["after_sk"]) if "after_pk" in state else None
    keys: dict[str, ApiKey] = {}
    while not state.get("done"):
        items, after = await store.table.scan_page(after)
        items = [
            item for item in items if item["pk"].startswith(f"{store.account}#") and is_outdated(store, item)
        ]
        for at in range(0, len(items), _AT_ONCE):
            await asyncio.gather(*(_upgrade(store, item, keys) for item in items[at : at + _AT_ONCE]))
        state = {"after_pk": after and after.pk, "after_sk": after and after.sk, "done": after is None}
        await store.table.write(Update(progress_of(store), state))


async def _upgrade(store: Store, item: Item, keys: dict[str, ApiKey]) -> None:
    place = Key(item["pk"], item["sk"])
    with suppress(ConditionFailed):
        if item["sk"] == "thread":
            key = keys[item["key_id"]] = keys.get(item["key_id"]) or await _maker(store, item["key_id"])
            places = store.threads.lists.places(item["id"], key, item["end_user_id"])
            await store.threads.lists.post_signs({**item, **places})
            await store.table.write(Update(place, places, when=LIVE))
        elif item["sk"] == "pause":
            listed = {"by_account": waiting_turns(store.account).partition, "rank": new_sorted_id("at")}
            await store.table.write(Update(place, listed, when=[EXISTS, Lacks("rank")]))
        elif await store.belongings.gone([thread_id := thread_of(item)]):
            await store.discard(item)
        else:
            mark = store.belongings.mark(thread_id, item.get("ref") or item["sk"])
            await store.table.write(Update(place, mark, when=[EXISTS]))


async def _maker(store: Store, key_id: str) -> ApiKey:
    """One that is not stored, such as the master key, gets a list of its own, which is right for any key."""
    try:
        return await store.keys.get(key_id)
    except NotFound:
        return ApiKey(key_id, "", "standard")
