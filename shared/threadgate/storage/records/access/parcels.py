"""What a caller holds between two requests that store nothing. It can neither read nor alter that."""

import os
from contextlib import suppress

from threadgate.domain.ids import new_id
from threadgate.storage.table.interface import MISSING, Condition, ConditionFailed, Is, Key, Put, Table
from threadgate.storage.vault.envelope import DoesNotOpen, Vault, decrypt, encrypt

_RECORD = "parcels"


class Parcels:
    """One key seals them all: a history may hold hundreds, and each of the vault's is a call to KMS."""

    def __init__(self, table: Table, vault: Vault, account: str) -> None:
        self._table = table
        self._vault = vault
        self._place = Key(f"{account}#{_RECORD}", _RECORD)
        self._key = b""

    async def seal(self, end_user_id: str | None, plain: bytes) -> bytes:
        return encrypt(await self._own_key(), plain, _context(end_user_id))

    async def open(self, end_user_id: str | None, sealed: bytes) -> bytes | None:
        """None if it was altered, or sealed for another user or by another deployment."""
        key = await self._own_key()
        with suppress(DoesNotOpen):
            return decrypt(key, sealed, _context(end_user_id))
        return None

    async def _own_key(self) -> bytes:
        while not self._key:
            when: Condition = MISSING
            if item := await self._table.get(self._place):
                with suppress(DoesNotOpen):  # the deployment has a new wrapping key
                    self._key = await self._vault.open(_RECORD, item["sealed"])
                    break
                when = Is("id", "=", item["id"])
            with suppress(ConditionFailed):
                sealed = await self._vault.seal(_RECORD, os.urandom(32))
                await self._table.write(
                    Put(self._place, {"id": new_id("key"), "sealed": sealed}, when=[when])
                )
        return self._key


def _context(end_user_id: str | None) -> dict[str, str]:
    return {"record": _RECORD, "user": end_user_id or ""}
