"""What a request needs to know before anything else, fetched in one read."""

from msgspec import Struct

from threadgate.storage.store import Store
from threadgate.storage.table.interface import Item, Key


class Opening(Struct, frozen=True):
    caller: Item | None
    """A key, or for a sign-in token the issuers."""
    thread: Item | None
    has_wallet: bool
    agent_stamp: str


async def read_opening(store: Store, caller: Key | None, thread_id: str | None) -> Opening:
    """Nothing here is cached, so that revoking a key or starting a wallet takes effect at once."""
    thread = wallet = stamp = None
    if thread_id is not None and (thread := store.threads.place_of(thread_id)):
        wallet, stamp = store.meters.wallet_sign(thread_id[0]), store.agents.stamp_of(thread_id[0])
    items = await store.table.get_many([place for place in (caller, thread, wallet, stamp) if place])
    found: dict[Key | None, Item] = {Key(item["pk"], item["sk"]): item for item in items}
    return Opening(
        found.get(caller), found.get(thread), wallet in found, found.get(stamp, {}).get("stamp", "")
    )
