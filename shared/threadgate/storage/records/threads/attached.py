"""What another API keeps in a thread beside its rows, such as a response's settings."""

from functools import partial

from threadgate.domain.jsonio import JsonObject
from threadgate.storage.blobs.documents import pack, unpack
from threadgate.storage.blobs.interface import Blobs
from threadgate.storage.records.threads.rows import blob_folder
from threadgate.storage.records.threads.shapes import shape_of
from threadgate.storage.records.threads.threads import thread_key
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import Delete, Key, Put, Range, Table


class Attached:
    def __init__(self, table: Table, blobs: Blobs, account: str) -> None:
        self._table = table
        self._blobs = blobs
        self._account = account

    async def get(self, thread_id: str, name: str) -> JsonObject | None:
        item = await self._table.get(self._key(thread_id, name))
        return None if item is None else dict(await unpack(self._blobs, item, shape_of(item)))

    async def put(self, thread_id: str, name: str, value: JsonObject) -> Put:
        item = await persist(partial(pack, self._blobs, blob_folder(self._account, thread_id), value))
        return Put(self._key(thread_id, name), item)

    async def has_any(self, thread_id: str) -> bool:
        return bool(await self._table.first(Range(self._key(thread_id, "").pk, "api#", "api$"), 1))

    def removal(self, thread_id: str, name: str) -> Delete:
        return Delete(self._key(thread_id, name))

    def _key(self, thread_id: str, name: str) -> Key:
        return Key(thread_key(self._account, thread_id).pk, f"api#{name}")
