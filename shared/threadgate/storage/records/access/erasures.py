"""The erasures that the sweeper has yet to finish. Each knows its user only by a hash."""

from collections.abc import Sequence
from contextlib import suppress

from msgspec import Struct

from threadgate.domain.identity import user_digest
from threadgate.domain.ids import now_ms
from threadgate.storage.table.interface import ConditionFailed, Delete, Is, Item, Key, Range, Table, Update


class Pending(Struct, frozen=True):
    users: dict[str, int]
    """When each was erased, by hash."""
    keys: dict[str, int]
    """The same for their bound keys, by id. A key's name may say whose it was."""


class Erasures:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._partition = f"{account}#erasures"

    def of_user(self, end_user_id: str) -> Update:
        return Update(Key(self._partition, f"user#{user_digest(end_user_id)}"), {"erased_at": now_ms()})

    def of_key(self, key_id: str) -> Update:
        return Update(Key(self._partition, f"key#{key_id}"), {"erased_at": now_ms()})

    async def pending(self) -> Pending:
        found = Pending({}, {})
        for item in await self._all():
            kind, _, name = item["sk"].partition("#")
            (found.users if kind == "user" else found.keys)[name] = item["erased_at"]
        return found

    async def finish(self, until_ms: int) -> None:
        """Those that were asked for by then, and not again since."""
        for item in await self._all():
            with suppress(ConditionFailed):
                if item["erased_at"] <= until_ms:
                    unchanged = Is("erased_at", "=", item["erased_at"])
                    await self._table.write(Delete(Key(item["pk"], item["sk"]), when=[unchanged]))

    async def _all(self) -> Sequence[Item]:
        return [item async for item in self._table.query(Range(self._partition), 1000)]
