"""A hash of each recent request that sent a tool call and had no Idempotency-Key, to know its retry by."""

import time
from contextlib import suppress

from threadgate.domain.ids import now_ms
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import (
    MISSING,
    ConditionFailed,
    Either,
    Is,
    Item,
    Key,
    Lacks,
    Put,
    Table,
)

_SECONDS = 3600
"""SDKs wait 10 minutes for each of three attempts."""


class Sent:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account

    async def claim(self, digest: str, request_id: str, began_ms: int, *, is_retry: bool) -> bool:
        """Whether this attempt may send calls. A first attempt may run on while its retry has begun."""
        earlier = Either(Lacks("retried_at"), Is("retried_at", "<", began_ms))
        may = Either(MISSING, Is("by", "=", request_id)) if is_retry else earlier
        mark: Item = {
            "by": request_id,
            "retried_at": now_ms() if is_retry else None,
            "expires": int(time.time()) + _SECONDS,
        }
        with suppress(ConditionFailed):
            await persist(lambda: self._table.write(Put(self._key(digest), mark, when=[may])))
            return True
        return False

    async def has(self, digest: str) -> bool:
        return await self._table.get(self._key(digest)) is not None

    def _key(self, digest: str) -> Key:
        return Key(f"{self._account}#sent#{digest}", "request")
