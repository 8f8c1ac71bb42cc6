"""From a request's headers to the key that made it, or that its sign-in token stands for."""

import asyncio
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.datastructures import Headers

from threadgate.api.gateway import Gateway
from threadgate.domain.errors import Unauthenticated
from threadgate.domain.identity import ApiKey
from threadgate.domain.ids import now_ms
from threadgate.storage.first_read import Opening, read_opening
from threadgate.storage.records.access.issuers import read_issuers
from threadgate.storage.records.access.keys import read_key

MASTER = ApiKey(id="key_master", name="master", scope="admin")
NOBODY = ApiKey(id="key_none", name="none", scope="standard", agents=())

_TOUCH_EVERY_MS = 60_000


@asynccontextmanager
async def authenticated(
    gateway: Gateway, headers: Headers, thread_id: str | None, for_turn: bool, needs_key: bool
) -> AsyncIterator[tuple[ApiKey, Opening]]:
    scheme, _, token = headers.get("authorization", "").partition(" ")
    secret = headers.get("x-api-key", "").strip() or (token.strip() if scheme.lower() == "bearer" else "")
    if not secret and not needs_key:
        yield NOBODY, await read_opening(gateway.store, None, None)
        return
    if not secret:
        raise Unauthenticated("No API key. Send it as x-api-key, or as Authorization: Bearer.")
    master = gateway.settings.master_key
    # Starlette reads header bytes as Latin-1.
    if master and hmac.compare_digest(secret.encode("latin-1"), master.encode()):
        yield MASTER, await read_opening(gateway.store, None, thread_id, for_turn)
        return
    if not secret.startswith("qlk_") and secret.count(".") >= 2:
        from threadgate.api.signin import tokens  # only for those who need it, to spare a cold start

        opening = await read_opening(gateway.store, gateway.store.issuers.place, thread_id, for_turn)
        yield await tokens.key_for(secret, read_issuers(opening.caller), gateway.key_sets), opening
        return
    opening = await read_opening(gateway.store, gateway.store.keys.place_of(secret), thread_id, for_turn)
    if opening.caller is None or (key := read_key(opening.caller)).revoked:
        raise Unauthenticated("The API key is wrong or has been revoked.")
    if key.has_expired(now_ms()):
        raise Unauthenticated("The API key has expired.")
    # Noted while the request is served, so that it does not wait for this.
    is_due = now_ms() - (key.last_used_at or 0) > _TOUCH_EVERY_MS
    touch = asyncio.create_task(gateway.store.keys.touch(secret)) if is_due else None
    try:
        yield key, opening
    finally:
        if touch is not None:
            await touch
