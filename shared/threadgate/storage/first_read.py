"""What a request needs to know before anything else, fetched in one read."""

import random
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from threadgate.domain.errors import NotFound
from threadgate.domain.identity import ApiKey
from threadgate.storage.records.threads.threads import lacks_claims
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item, Key
from threadgate.storage.table.shards import SHARDS


class Opening(Struct, frozen=True):
    caller: Item | None
    """A key, or for a sign-in token the issuers."""
    thread: Item | None
    has_wallet: bool
    agent_stamp: str


async def for_restricted(store: Store, key: ApiKey, opening: Opening) -> Opening:
    """An older thread learns which of its metadata such a caller's takes the place of."""
    thread, maker = opening.thread, None
    if key.agents is None or key.end_user is None or thread is None or not lacks_claims(thread):
        return opening
    with suppress(NotFound):
        maker = await store.keys.get(thread["key_id"])
    return replace(opening, thread=await store.threads.with_claims(thread, maker))


async def read_opening(
    store: Store, caller: Key | None, thread_id: str | None, for_turn: bool = False
) -> Opening:
    """Nothing here is cached, so that revoking a key or starting a wallet takes effect at once."""
    thread = wallet = stamp = None
    if (thread_id is not None and (thread := store.threads.place_of(thread_id))) or for_turn:
        shard = thread_id[0] if thread and thread_id else random.choice(SHARDS)
        wallet, stamp = store.meters.wallet_sign(shard), store.agents.stamp_of(shard)
    items = await store.table.get_many([place for place in (caller, thread, wallet, stamp) if place])
    found: dict[Key | None, Item] = {Key(item["pk"], item["sk"]): item for item in items}
    return Opening(
        found.get(caller), found.get(thread), wallet in found, found.get(stamp, {}).get("stamp", "")
    )
