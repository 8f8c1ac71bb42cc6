"""Removing all that is stored of the end users who have been erased.

Their threads go first, by an index. The rest is found in one pass over the table, for all of them together:
no index has the threads that they had deleted, their usage, or what an earlier release stored.

A turn that was running may write a little more. So a thread's bare item stays, and the erasure is finished
only by a pass that began well after it.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeAlias

from threadgate.domain import jsonio
from threadgate.domain.identity import user_digest
from threadgate.domain.ids import created_ms, now_ms
from threadgate.storage.records.access.erasures import Pending
from threadgate.storage.records.money.ledger import DAY_MS
from threadgate.storage.store import Store
from threadgate.storage.sweeping.removal import AT_ONCE, empty
from threadgate.storage.table.interface import EXISTS, ConditionFailed, Delete, Item, Key, Range, Update

Scrub: TypeAlias = Callable[[], Awaitable[None]]
"""Brings a search index in a file up to date, and leaves no deleted word in it."""

SETTLE_MS = 120_000
_BARE = ("pk", "sk", "v", "id", "deleted_at", "lease_until", "last_seq", "by_account", "rank")


async def erase(store: Store, scrub_index: Scrub | None) -> None:
    """In as many calls as it takes."""
    async for entry in store.table.query(Range(f"{store.account}#erased", index="by_account"), 100):
        if thread := await store.table.get(Key(entry["pk"], entry["sk"])):
            await _erase_thread(store, thread)
    pending = await store.erasures.pending()
    if not (pending.users or pending.keys):
        return
    progress = Key(f"{store.account}#upgrades", "erasure")
    state = await store.table.get(progress) or {"began_at": now_ms()}
    after = Key(state["after_pk"], state["after_sk"]) if "after_pk" in state else None
    while True:
        items, after = await store.table.scan_page(after, expired_too=True)
        theirs = [item for item in items if _may_be_theirs(store, item, pending)]
        for at in range(0, len(theirs), AT_ONCE):
            await asyncio.gather(*(_erase(store, item, pending) for item in theirs[at : at + AT_ONCE]))
        if after is None:
            break
        place = {"began_at": state["began_at"], "after_pk": after.pk, "after_sk": after.sk}
        await store.table.write(Update(progress, place))
    await store.table.write(Delete(progress))
    if scrub_index is not None:
        await scrub_index()
    await store.table.scrub()
    await store.erasures.finish(state["began_at"] - SETTLE_MS)


def _kind(item: Item) -> str:
    return str(item["pk"].split("#")[1])


def _user(item: Item) -> str | None:
    """The hash of the end user whom the item names."""
    match _kind(item):
        case "result":
            return item.get("user")
        case "invocations":
            user = jsonio.loads(item["entry"]).get("end_user_id")
        case "links":
            user = jsonio.loads(item["link"])["end_user_id"]
        case _:
            user = item.get("end_user_id")
    return user_digest(user) if user else None


def _may_be_theirs(store: Store, item: Item, pending: Pending) -> bool:
    if not item["pk"].startswith(f"{store.account}#"):
        return False
    return _user(item) in pending.users or bool(item.get("key_name") and item["key_id"] in pending.keys)


async def _erase(store: Store, item: Item, pending: Pending) -> None:
    """A user who has come back since keeps what they have made since."""
    key, erased_at = Key(item["pk"], item["sk"]), pending.users.get(_user(item) or "", -DAY_MS)
    with suppress(ConditionFailed):
        match _kind(item), item["sk"]:
            case "usage" | "days" | "totals", _:
                nameless: Item = {"key_name": ""} if item["key_id"] in pending.keys else {}
                if "end_user_id" in item and _is_by_the_day_of(item, erased_at):
                    nameless["end_user_id"] = None
                if nameless:
                    await store.table.write(Update(key, nameless, when=[EXISTS]))
            case "user-days", _ if _is_by_the_day_of(item, erased_at):
                await store.table.write(Delete(key))
            case "thread", "thread" if item["created_at"] <= erased_at or item["key_id"] in pending.keys:
                await _erase_thread(store, item)
            case "thread", "draft" if created_ms(item["rank"]) <= erased_at:
                await store.table.write(Update(key, {"swept": True, "end_user_id": None}, when=[EXISTS]))
                await empty(store, key)
            case "key", _ if item["created_at"] <= erased_at:
                await store.keys.erase(item["id"], store.erasures.of_key(item["id"]))
            case "connections", _ if item["connected_at"] <= erased_at:
                await store.table.write(Delete(key), store.listings.removal(key.sk))
            case "invocations", _ if created_ms(item["sk"]) <= erased_at:
                await store.discard(item)
            case "result", _ if item["created_at"] <= erased_at + SETTLE_MS * (
                item.get("thread_id") == "files"
            ):
                await store.discard(item)
            case "links", _ if jsonio.loads(item["link"])["expires_at"] <= max(now_ms(), erased_at):
                await store.discard(item)


def _is_by_the_day_of(item: Item, erased_at: int) -> bool:
    """A user's totals are by the day, so the whole of that day's spend loses its name."""
    return bool(item["created_at"] // DAY_MS <= (erased_at + SETTLE_MS) // DAY_MS)


async def _erase_thread(store: Store, thread: Item) -> None:
    key = Key(thread["pk"], thread["sk"])
    is_settled = thread.get("deleted_at", now_ms()) < now_ms() - SETTLE_MS
    hidden = store.threads.deletion(is_erased=True)
    hidden["deleted_at"] = thread.get("deleted_at", hidden["deleted_at"])
    with suppress(ConditionFailed):
        if rest := thread.keys() - _BARE:
            await store.table.write(Update(key, {**dict.fromkeys(rest), **hidden}, when=[EXISTS]))
        await empty(store, key)
        if is_settled:
            await store.table.write(Delete(key))
