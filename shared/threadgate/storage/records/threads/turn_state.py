"""What a turn keeps beside its rows, so that any instance can pick it up."""

import hashlib
import time
from collections.abc import Sequence
from contextlib import suppress

from msgspec import Struct

from threadgate.domain.agents import check_own
from threadgate.domain.errors import Conflict
from threadgate.domain.identity import ApiKey
from threadgate.domain.ids import new_id, new_sorted_id
from threadgate.domain.jsonio import JsonObject
from threadgate.storage.blobs.documents import pack, unpack
from threadgate.storage.blobs.interface import Blobs, Lost
from threadgate.storage.records.threads import notes
from threadgate.storage.records.threads.event_log import EventLog
from threadgate.storage.records.threads.lease import cancel_holder, holder_of
from threadgate.storage.records.threads.rows import blob_folder
from threadgate.storage.records.threads.shapes import shape_of
from threadgate.storage.records.threads.threads import LIVE, thread_key
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import (
    MISSING,
    ConditionFailed,
    Delete,
    Either,
    Is,
    Key,
    Put,
    Range,
    Table,
    Update,
)

RECEIPT_SECONDS = 24 * 3600
_RESULT_SECONDS = 30 * 24 * 3600


def client_calls(seq: int, call_ids: Sequence[str]) -> str | None:
    """How the thread's item notes which calls of the reply at `seq` the caller is to run."""
    return " ".join([str(seq), *call_ids]) if call_ids else None


def waiting_calls(pause: JsonObject | None, *, for_client: bool) -> list[JsonObject]:
    """The calls that wait for a client tool's result, or else those that wait for approval."""
    return [
        {name: value for name, value in call.items() if name != "client"}
        for call in (pause["waiting"] if pause else ())
        if call.get("client", False) == for_client
    ]


def waiting_turns(account: str) -> Range:
    """The pauses that wait for an approval."""
    return Range(f"{account}#waiting", index="by_account")


def key_digest(idempotency_key: str) -> str:
    return hashlib.sha256(idempotency_key.encode()).hexdigest()


class Holder(Struct, frozen=True):
    """The request that has the thread's lease."""

    lease_id: str
    is_cancelled: bool
    key_digest: str | None
    """Of its Idempotency-Key."""
    interrupt_at: int
    """When it came, if it asked to interrupt. Otherwise 0."""


class TurnState:
    def __init__(self, table: Table, blobs: Blobs, account: str, thread_id: str) -> None:
        self._table = table
        self._blobs = blobs
        self._account = account
        self._thread = thread_key(account, thread_id)
        self._folder = blob_folder(account, thread_id)
        self._pause = Key(self._thread.pk, "pause")
        self.log = EventLog(table, blobs, account, thread_id)

    async def holder(self) -> Holder | None:
        thread = await self._table.get(self._thread)
        if thread is None or (lease_id := holder_of(thread)) is None:
            return None
        is_cancelled = thread.get("cancelled") == lease_id
        return Holder(lease_id, is_cancelled, thread.get("lease_for"), thread.get("interrupt_at", 0))

    async def cancel(self, only: Holder | None = None) -> bool:
        """End the running turn, or `only` that one, and wait until it has let go. False if there is none."""
        holder = only or await self.holder()
        if holder is not None:
            await cancel_holder(self._table, self._thread, holder.lease_id)
        return holder is not None

    async def pause(self) -> JsonObject | None:
        """The turn that is waiting for approvals or for the results of client tools.

        A lost one belongs to no reply and has no call waiting, so every call counts as sent.
        """
        try:
            return await self._read(self._pause)
        except Lost:
            return {"seq": 0, "iteration": 0, "waiting": [], "results": {}}

    async def put_pause(self, pause: JsonObject, version: int) -> Put:
        """`version` is the first format that reads it rightly: 1 takes a client's call for an approval."""
        item = await persist(lambda: pack(self._blobs, self._folder, pause))
        listed = waiting_turns(self._account).partition if waiting_calls(pause, for_client=False) else None
        return Put(self._pause, {**item, "v": version, "by_account": listed, "rank": new_sorted_id("at")})

    def end_pause(self) -> Delete:
        return Delete(self._pause)

    async def receipt(self, idempotency_key: str) -> JsonObject | None:
        try:
            return await self._read(self._receipt(idempotency_key))
        except Lost:
            raise Conflict(
                "Idempotency-Key: a turn has run under this key, and is not run again, but the record of "
                "its reply is lost. Read what it did in the thread's messages."
            ) from None

    async def has_receipt(self, idempotency_key: str) -> bool:
        return await self._table.get(self._receipt(idempotency_key)) is not None

    async def put_receipt(self, idempotency_key: str, receipt: JsonObject) -> Put:
        expires = int(time.time()) + RECEIPT_SECONDS
        folder = f"{self._account}/expiring/{expires:010d}"
        item = await persist(lambda: pack(self._blobs, folder, receipt))
        return Put(self._receipt(idempotency_key), {**item, "expires": expires})

    async def client_result(self, seq: int, call_id: str) -> JsonObject | None:
        try:
            return await self._read(self._result(seq, call_id))
        except Lost:
            return {"output": notes.RESULT, "is_error": True}

    async def post_client_result(self, call_id: str, result: JsonObject, by: ApiKey | None = None) -> bool:
        """Give a client tool's call its one result. False if it has one, or no turn is waiting for it."""
        thread = await self._table.get(self._thread) or {}
        waiting = thread.get("client_calls", "")
        seq, *call_ids = waiting.split(" ")
        if call_id not in call_ids:
            return False
        if by is not None:
            check_own(by, thread.get("lease_agent"))
        post_id = new_id("post")
        item = await persist(lambda: pack(self._blobs, self._folder, result))
        item |= {"post_id": post_id, "expires": int(time.time()) + _RESULT_SECONDS}
        first = Put(
            self._result(int(seq), call_id), item, when=[Either(MISSING, Is("post_id", "=", post_id))]
        )
        still_waiting = Update(
            self._thread, set={"client_calls": waiting}, when=[*LIVE, Is("client_calls", "=", waiting)]
        )
        with suppress(ConditionFailed):
            await persist(lambda: self._table.write(first, still_waiting))
            return True
        # The turn may have moved on because of this very post, whose reply was lost.
        return (await self._table.get(first.key) or {}).get("post_id") == post_id

    async def _read(self, key: Key) -> JsonObject | None:
        item = await self._table.get(key)
        return None if item is None else dict(await unpack(self._blobs, item, shape_of(item)))

    def _receipt(self, idempotency_key: str) -> Key:
        return Key(self._thread.pk, f"idem#{key_digest(idempotency_key)}")

    def _result(self, seq: int, call_id: str) -> Key:
        return Key(self._thread.pk, f"post#{seq}#{call_id}")
