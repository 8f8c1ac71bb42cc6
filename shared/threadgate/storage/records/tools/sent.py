"""A hash of each recent request that sent a tool call and had no Idempotency-Key, to know its retry by."""

import time

from threadgate.storage.table.interface import Key, Put, Table

_SECONDS = 3600
"""SDKs wait 10 minutes for each of three attempts."""


class Sent:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account

    def mark(self, digest: str) -> Put:
        return Put(self._key(digest), {"expires": int(time.time()) + _SECONDS})

    async def has(self, digest: str) -> bool:
        return await self._table.get(self._key(digest)) is not None

    def _key(self, digest: str) -> Key:
        return Key(f"{self._account}#sent#{digest}", "request")
