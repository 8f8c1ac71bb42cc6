"""Tool results that are kept out of the thread: an item that says who may read one, and a blob."""

import asyncio
import gzip
import math
import secrets
import time
import zlib
from contextlib import suppress
from hashlib import sha256

from msgspec import Struct

from threadgate.domain.errors import NotFound
from threadgate.domain.identity import ApiKey, user_digest
from threadgate.domain.ids import is_id, new_id, now_ms
from threadgate.storage.blobs.documents import damaged, report
from threadgate.storage.blobs.interface import Blobs, Lost
from threadgate.storage.records.threads.belongings import Belongings
from threadgate.storage.records.threads.threads import Threads, thread_key
from threadgate.storage.table.interface import Item, Put, Table

_PAGE = 20


class Keeping(Struct, frozen=True):
    """How a result is to be kept."""

    seconds: int
    compression: str
    """`gzip` or `none`."""
    shared: bool
    """Whether the model may read it in the other threads that the same key made for the same end user."""
    trusted: bool = False
    """Whether its tool has `trusted_output`."""
    end_user_id: str | None = None


class StoredResult(Struct, frozen=True):
    ref: str
    content_type: str
    size: int
    sha256: str
    compression: str
    expires: int
    blob: str
    trusted: bool


class Results:
    def __init__(
        self, table: Table, blobs: Blobs, threads: Threads, belongings: Belongings, account: str
    ) -> None:
        self._table = table
        self._blobs = blobs
        self._threads = threads
        self._belongings = belongings
        self._account = account

    async def put(self, body: bytes, content_type: str, thread_id: str | None, how: Keeping) -> StoredResult:
        digest, packed = await asyncio.to_thread(_pack, body, how.compression)
        expires = math.ceil(time.time()) + how.seconds
        item: Item = {
            "ref": new_id("res"),
            "thread_id": thread_id,
            "shared": how.shared,
            "trusted": how.trusted or None,
            # So that erasure finds one that no thread holds, such as an image.
            "user": how.end_user_id and user_digest(how.end_user_id),
            "created_at": now_ms(),
            "content_type": content_type,
            "bytes": len(body),
            "sha256": digest,
            "compression": how.compression,
            "expires": expires,
            # The name holds the expiry, so the blob is swept even if the item is never written.
            "blob": f"{self._account}/expiring/{expires:010d}/{secrets.token_hex(16)}",
        }
        item |= self._belongings.mark(thread_id, item["ref"])
        await self._blobs.put(item["blob"], packed)
        await self._table.write(Put(self._belongings.result(item["ref"]), item))
        return read_result(item)

    async def for_key(self, key: ApiKey, ref: str) -> StoredResult:
        """The result, if `key` may read a thread that holds it. A test fire's is for admin keys."""
        if is_id(ref):
            async for item in self._table.query(self._belongings.all_holds(ref), _PAGE):
                if item.get("thread_id", "").startswith("caller_"):
                    if key.is_admin or item["thread_id"] == key.home(
                        key.end_user.id if key.end_user else None
                    ):
                        return read_result(item)
                elif "thread_id" in item:
                    with suppress(NotFound):
                        await self._threads.get(key, item["thread_id"])
                        return read_result(item)
                elif key.is_admin:
                    return read_result(item)
        raise _no_such_result()

    async def for_model(self, thread_id: str | None, ref: str) -> StoredResult:
        if thread_id and is_id(ref):
            for item in await self._table.get_many(self._belongings.holds(ref, thread_id)):
                home = item.get("thread_id")
                if home == thread_id or (home and item["shared"] and await self._akin(home, thread_id)):
                    return read_result(item)
        raise _no_such_result()

    async def body(self, result: StoredResult) -> bytes:
        """Raises NotFound if it is lost."""
        try:
            return await asyncio.to_thread(unpacked, result, await self._blobs.get(result.blob))
        except Lost as lost:
            report(lost)
            raise NotFound(
                "This result was lost from storage. The call that gave it was carried out all the same."
            ) from None

    async def _akin(self, *thread_ids: str) -> bool:
        """Whether the threads are live, and one key made them for one named end user."""
        items = await self._table.get_many([thread_key(self._account, id) for id in thread_ids])
        owners = [
            (i["key_id"], i["end_user_id"]) for i in items if "end_user_id" in i and "deleted_at" not in i
        ]
        return len(owners) == len(thread_ids) and len(set(owners)) == 1


def _no_such_result() -> NotFound:
    return NotFound("No such result: the ref is wrong, it has expired, or it may not be read from here.")


def _pack(body: bytes, compression: str) -> tuple[str, bytes]:
    return sha256(body).hexdigest(), gzip.compress(body, 3) if compression == "gzip" else body


def unpacked(result: StoredResult, packed: bytes) -> bytes:
    """Raises Lost unless `packed` is the blob that `result` was stored with."""
    with suppress(zlib.error):
        body = packed
        if result.compression == "gzip":
            body = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(packed, result.size + 1)
        if sha256(body).hexdigest() == result.sha256:
            return body
    raise damaged(result.blob)


def read_result(item: Item) -> StoredResult:
    return StoredResult(
        ref=item["ref"],
        content_type=item["content_type"],
        size=item["bytes"],
        sha256=item["sha256"],
        compression=item["compression"],
        expires=item["expires"],
        blob=item["blob"],
        trusted=item.get("trusted") or False,
    )
