"""The thread behind a chat's id, which the client chose and which belongs to its end user."""

import hashlib
import json
import uuid

from threadgate.api.dialects.common.settings import named_user, no_thread
from threadgate.api.endpoint import Caller
from threadgate.domain.errors import Conflict
from threadgate.storage.records.threads.threads import thread_key

_LIVES = 8
"""A deleted thread keeps its id until it is swept, so a chat that is used again takes the next of these."""


async def find_chat(caller: Caller, chat_id: str) -> Caller | None:
    return (await _look(caller, chat_id, named_user(caller)))[0]


async def open_chat(caller: Caller, chat_id: str, user: str | None) -> Caller:
    found, free = await _look(caller, chat_id, user)
    if found is not None:
        return found
    if not free:
        raise Conflict("id: this chat has been deleted too often. Start one with a new id.")
    threads = caller.store.threads
    new = threads.new(caller.key, no_thread(caller, user).end_user, None, id=free[0])
    return await caller.reaching(await threads.find_or_create(new))


async def _look(caller: Caller, chat_id: str, user: str | None) -> tuple[Caller | None, list[str]]:
    key, store = caller.key, caller.store
    # Any key of one user's finds the same chat. A standard key reaches only the threads that it made.
    owner = [user, None if key.end_user or key.is_admin else key.id]
    digests = (hashlib.sha256(json.dumps([owner, chat_id, life]).encode()).digest() for life in range(_LIVES))
    ids = [str(uuid.UUID(bytes=digest[:16], version=4)) for digest in digests]
    items = {
        item["id"]: item for item in await store.table.get_many([thread_key(store.account, id) for id in ids])
    }
    live = next((item for item in items.values() if "deleted_at" not in item), None)
    return await caller.reaching(live) if live else None, [id for id in ids if id not in items]
