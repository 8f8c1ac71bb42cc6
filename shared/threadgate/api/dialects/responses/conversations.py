"""/v1/conversations. Each is a thread, under the same id."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from msgspec import Struct, convert, to_builtins
from msgspec.structs import replace
from pydantic import Field
from starlette.responses import Response

from threadgate.api.dialects.common.history import NO_RESULT, history_of
from threadgate.api.dialects.common.settings import named_user, no_thread
from threadgate.api.dialects.common.stored import stored_between
from threadgate.api.dialects.responses.ids import ItemId, tag_of
from threadgate.api.dialects.responses.inputs import Input
from threadgate.api.dialects.responses.items import DELETED, items_of
from threadgate.api.dialects.responses.reading import ItemQuery, listed, page_of_items
from threadgate.api.dialects.responses.request import Metadata
from threadgate.api.endpoint import Caller, NoBody
from threadgate.api.requests.fields import Body
from threadgate.api.responses import Json
from threadgate.dispatch import amending
from threadgate.dispatch.amending import MAX_ROWS
from threadgate.domain import heavy
from threadgate.domain.errors import Forbidden, NotFound
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import THINKING, Row, Thread, tool_result
from threadgate.storage.table.interface import Put

_NAME = "conversation"


class NewItems(Body):
    items: Any = Field([])


class Change(Body):
    metadata: Metadata = Field({})


class NewConversation(NewItems, Change):
    user: str | None = None


class Conversation(Struct):
    """What its thread has no place for."""

    labels: JsonObject = {}
    """The `metadata` that a bound key or a token gave it. Tools trust the thread's own, so that is not it."""
    system: list[JsonObject] = []

    @classmethod
    async def of(cls, caller: Caller) -> Self:
        return convert(await caller.store.attached.get(caller.thread.id, _NAME) or {}, cls)

    def instruct(self, system: Sequence[JsonObject]) -> bool:
        """Whether that changes anything."""
        before, self.system = self.system, joined(self.system, system)
        return self.system != before

    async def write(self, caller: Caller) -> Put:
        return await caller.store.attached.put(caller.thread.id, _NAME, to_builtins(self))


def joined(earlier: Sequence[JsonObject], later: Sequence[JsonObject]) -> list[JsonObject]:
    """System messages. One that is sent with each request stands once, where it was last."""
    return [*(block for block in earlier if block not in later), *later]


async def find(caller: Caller, id: str, field: str = "") -> Caller:
    try:
        return await caller.at(id)
    except NotFound:
        raise NotFound(
            f"{field}No such conversation: the id is wrong, it was deleted, or it is another's."
        ) from None


async def for_user(caller: Caller, user: str | None) -> Caller:
    """No field names a new conversation's user, so it is whoever its first response names."""
    store, item = caller.store, caller.opening.thread
    if item is not None and user and caller.thread.end_user.id is None:
        maker = caller.key
        with suppress(NotFound):  # the master key is not stored
            maker = maker if maker.id == item["key_id"] else await store.keys.get(item["key_id"])
        caller = await caller.reaching(await store.threads.name_user(item, maker, user))
    if user not in (None, caller.thread.end_user.id):
        raise Forbidden("user: this conversation is another end user's. Name that one, or leave user out.")
    return caller


async def create_conversation(caller: Caller[NewConversation]) -> Response:
    body, store, key = await caller.body(), caller.store, caller.key
    given = await heavy.run(Input.read, body.items, "items", "storage")
    user = named_user(caller, body.user, body.metadata.get("end_user_id"))
    history = await history_of(
        caller, user, await given.parts(caller, None), is_first=True, may_stay_open=True
    )
    end_user = no_thread(caller, user).end_user if key.end_user else EndUser(user, body.metadata)
    rows = [replace(row, seq=seq) for seq, row in enumerate(history.rows, 1)]
    if len(rows) > MAX_ROWS:
        thread = await store.drafts.with_rows(store.threads.new(key, end_user, None), rows)
    else:
        thread = await store.threads.create(key, end_user)
        await amending.append(store, key, thread.id, {}, rows) if rows else None
    kept = Conversation(body.metadata if key.end_user else {}, given.system if key.agents is None else [])
    if kept != Conversation():
        await store.table.write(await kept.write(await caller.at(thread.id)))
    return _show(thread, body.metadata)


async def get_conversation(caller: Caller) -> Response:
    found = await find(caller, caller.path_id)
    return _show(
        found.thread,
        (await Conversation.of(found)).labels if caller.key.end_user else found.thread.end_user.metadata,
    )


async def change_conversation(caller: Caller[Change]) -> Response:
    found, metadata = await find(caller, caller.path_id), (await caller.body()).metadata
    if caller.key.end_user is None:
        await caller.store.threads.change(caller.key, caller.path_id, metadata, {}, replacing=True)
    else:
        await caller.store.table.write(
            await replace(await Conversation.of(found), labels=metadata).write(found)
        )
    return _show(found.thread, metadata)


async def delete_conversation(caller: Caller) -> Response:
    await caller.store.threads.delete((await find(caller, caller.path_id)).thread)
    return Json({"id": caller.path_id, "object": "conversation.deleted", "deleted": True})


async def list_items(caller: Caller[NoBody, ItemQuery]) -> Response:
    found = await find(caller, caller.path_id)
    return await page_of_items(found, found.thread.last_seq, caller.query())


async def add_items(caller: Caller[NewItems]) -> Response:
    found, store = await find(caller, caller.path_id), caller.store
    thread, given = found.thread, await heavy.run(Input.read, (await caller.body()).items, "items", "storage")
    parts = await given.parts(caller, None)
    history = await history_of(
        caller, thread.end_user.id, parts, is_first=not thread.last_seq, may_stay_open=True
    )
    items: list[JsonObject] = []
    if history.rows or history.results:
        added = await amending.append(store, caller.key, thread.id, history.results, history.rows)
        first, thread = added[0].seq, (await caller.at(thread.id)).thread
        async for stored in stored_between(store, thread, first - bool(history.results), added[-1].seq):
            is_new = stored.row.seq >= first
            items += (
                i
                for i in items_of(stored, thread.id)
                if is_new or ("output" in i and i.get("call_id") in history.results)
            )
    if (
        given.system
        and caller.key.agents is None
        and (kept := await Conversation.of(found)).instruct(given.system)
    ):
        await store.table.write(await kept.write(found))
    return await Json.large(listed(items))


async def get_item(caller: Caller) -> Response:
    _, item = await _item(await find(caller, caller.path_id))
    return await Json.large(item)


async def delete_item(caller: Caller) -> Response:
    found = await find(caller, caller.path_id)
    id, _ = await _item(found)
    if id.kind in ("mcp", "mcpr") and not caller.key.is_operator:
        raise Forbidden(
            "A call of the gateway's tools can be deleted only by an admin key or a standard one."
        )
    await amending.rewrite(caller.store, id.thread_id, id.seq, lambda rows: _without(id, rows))
    return await get_conversation(caller)


async def _item(caller: Caller) -> tuple[ItemId, JsonObject]:
    thread, id = caller.thread, ItemId.read(caller.request.path_params["item"])
    if id is not None and id.thread_id == thread.id and id.seq > 0:
        async for stored in stored_between(caller.store, thread, id.seq, id.seq):
            for item in (item for item in items_of(stored, thread.id) if item["id"] == str(id)):
                return id, item
    raise NotFound("No such item in this conversation.")


def _without(id: ItemId, rows: list[Row]) -> list[Row]:
    """Every call keeps a result, and no result outlives its call."""
    row, *rest = rows
    if row.kind == "input":
        return [replace(row, content=DELETED)]

    def is_its(block: JsonObject) -> bool:
        return (
            id.kind not in ("msg", "rs")
            and tag_of(block.get("tool_use_id") or block.get("id") or "") == id.tag
        )

    if id.kind == "fco":
        blank = [
            tool_result(b["tool_use_id"], NO_RESULT, is_error=True) if is_its(b) else b
            for r in rest
            for b in r.blocks
        ]
        return [replace(results, content=blank) for results in rest]
    gone = {"msg": ("text",), "rs": THINKING}.get(id.kind, ())
    # Signatures are for the message as it was.
    return [
        replace(r, content=[b for b in r.blocks if b["type"] not in gone and not is_its(b)], model=None)
        for r in rows
    ]


def _show(thread: Thread, metadata: JsonObject) -> Response:
    return Json(
        {
            "id": thread.id,
            "object": "conversation",
            "created_at": thread.created_at // 1000,
            "metadata": metadata,
        }
    )
