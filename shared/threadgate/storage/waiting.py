"""The calls that wait for approval, on all threads. The index only proposes: the items decide."""

import asyncio

from msgspec import Struct

from threadgate.domain.ids import created_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.storage.records.threads.threads import read_thread
from threadgate.storage.records.threads.turn_state import waiting_calls, waiting_turns
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item, Key
from threadgate.storage.table.paging import Page, before

_AT_ONCE = 16
_MOST_READ = 2000
"""A page ends early rather than take longer. Its cursor goes on from there."""


class Waiting(Struct, frozen=True):
    thread: Thread
    call: JsonObject
    agent: JsonObject | None
    since: int


async def list_waiting(store: Store, limit: int, cursor: str | None) -> Page[Waiting]:
    """Newest first. One turn's calls stay together, so a page may have more than `limit`."""
    found: list[Waiting] = []
    for _ in range(_MOST_READ // _AT_ONCE):
        entries = await store.table.first(before(waiting_turns(store.account), cursor), _AT_ONCE)
        turns = await asyncio.gather(*(_of_turn(store, entry) for entry in entries))
        for entry, calls in zip(entries, turns, strict=True):
            if calls and len(found) >= limit:
                return Page(found, cursor)
            found, cursor = found + calls, entry["rank"]
        if len(entries) < _AT_ONCE:
            return Page(found, None)
    return Page(found, cursor)


async def _of_turn(store: Store, entry: Item) -> list[Waiting]:
    item = await store.table.get(Key(entry["pk"], "thread"))
    if item is None or "deleted_at" in item or (pause := await store.turn_state(item["id"]).pause()) is None:
        return []
    thread, agent = read_thread(item), pause.get("spec", {}).get("agent")
    calls = waiting_calls(pause, for_client=False)
    return [Waiting(thread, call, agent, created_ms(entry["rank"])) for call in calls]
