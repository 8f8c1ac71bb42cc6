"""/v1/end-users"""

import asyncio

from threadgate.api.endpoint import Caller, route
from threadgate.api.replies import access as replies
from threadgate.api.responses import Json
from threadgate.api.signin.claims import MAX_USER_CHARS
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.identity import ApiKey
from threadgate.storage.store import Store
from threadgate.tools.discovery.reach import disconnect
from threadgate.tools.registry.directory import Directory

_AT_ONCE = 25


async def erase_end_user(caller: Caller) -> Json[replies.Erased]:
    """Erase an end user.

    Their access ends before this answers, and all that they have stored goes with the next sweep.
    """
    store, user = caller.store, caller.path_id
    if not 0 < len(user) <= MAX_USER_CHARS:
        raise InvalidRequest(f"The end user's id must have 1 to {MAX_USER_CHARS} characters.")
    # First, so that the sweeper takes all that they have stored even if this request dies.
    await store.table.write(store.erasures.of_user(user))
    keys = await _revoke_keys(store, user)
    threads = await _hide_threads(store, caller.key, user)
    connections = await _disconnect(caller.gateway.registry.directory, user)
    await store.table.write(store.erasures.of_user(user))  # with whatever they made meanwhile
    return Json(
        {
            "id": user,
            "object": "end_user",
            "deleted": True,
            "ok": True,
            "keys": keys,
            "connections": connections,
            "threads": threads,
        }
    )


async def _revoke_keys(store: Store, user: str) -> int:
    ids = [key.id async for key in store.keys.of_user(user)]
    for at in range(0, len(ids), _AT_ONCE):
        await asyncio.gather(
            *(store.keys.erase(id, store.erasures.of_key(id)) for id in ids[at : at + _AT_ONCE])
        )
    return len(ids)


async def _hide_threads(store: Store, admin: ApiKey, user: str) -> int:
    """From the top each time, since a running turn may move its thread up the list."""
    count = 0
    while threads := (await store.threads.list(admin, user, _AT_ONCE, None)).items:
        await asyncio.gather(*(store.threads.delete(thread, is_erased=True) for thread in threads))
        count += len(threads)
    return count


async def _disconnect(directory: Directory, user: str) -> int:
    await directory.store.links.delete_of(user)
    tools = {tool.id: tool for tool in await directory.per_user()}
    connections = await directory.store.connections.of_user(user, [*tools])
    for tool_id, connection in connections.items():
        await disconnect(directory, tools[tool_id], connection)
    return len(connections)


ROUTES = [route("dispatch", "DELETE", "/v1/end-users/{id:path}", erase_end_user, admin=True)]
