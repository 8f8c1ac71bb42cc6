"""A stored response: reading it, rejoining it, cancelling it and deleting it."""

from typing import Annotated, Literal

from pydantic import Field
from starlette.responses import Response

from threadgate.api.dialects.common.stored import stored_between
from threadgate.api.dialects.responses.ids import ItemId
from threadgate.api.dialects.responses.items import items_of
from threadgate.api.dialects.responses.records import Record
from threadgate.api.endpoint import Caller, NoBody
from threadgate.api.rejoined import Rejoined
from threadgate.api.requests.fields import Count, Query, at_most
from threadgate.api.responses import Json
from threadgate.dispatch.following import Follower, Place
from threadgate.domain.errors import InvalidRequest, NotFound
from threadgate.domain.jsonio import JsonObject


class Rejoin(Query):
    stream: bool = False
    starting_after: Annotated[int, Field(ge=-1)] = -1


class ItemQuery(Query):
    limit: Annotated[Count, at_most(100)] = 20
    order: Literal["asc", "desc"] = "desc"
    after: str | None = None


async def get_response(caller: Caller[NoBody, Rejoin]) -> Response:
    query = caller.query()
    found, record = await Record.find(caller, caller.path_id)
    if query.stream:
        return await replay(found, record, query.starting_after)
    return await Json.large(await record.whole(found))


async def replay(caller: Caller, record: Record, after: int) -> Response:
    thread_id = caller.thread.id
    if not record.head["background"]:
        raise InvalidRequest("stream: only a response that was made with background can be streamed again.")
    try:
        follower = await Follower.after(
            caller.store.turn_state(thread_id).log, thread_id, str(Place(record.turn, 0, 0))
        )
    except NotFound:
        raise InvalidRequest(
            "stream: a response's events are kept for 24 hours. Read it without stream."
        ) from None
    assert follower is not None
    return Rejoined(caller, follower, record.teller(thread_id, after))


async def cancel_response(caller: Caller) -> Response:
    """One that has ended keeps its status, but its calls wait no longer."""
    found, record = await Record.find(caller, caller.path_id)
    await _stop(found, record)
    found, record = await Record.find(caller, caller.path_id)
    return await Json.large(await record.whole(found))


async def delete_response(caller: Caller) -> Response:
    """Its rows go only if no other turn follows from them."""
    found, record = await Record.find(caller, caller.path_id)
    store, thread = caller.store, found.thread
    if record.outcome is None:
        await _stop(found, record)
    await store.table.write(store.attached.removal(thread.id, caller.path_id))
    if (
        record.made_thread
        and record.last_seq == thread.last_seq
        and not await store.attached.has_any(thread.id)
    ):
        await store.threads.delete(thread)
    return Json({"id": caller.path_id, "object": "response.deleted", "deleted": True})


async def refuse_other_actions(caller: Caller) -> Response:
    """Such as `compact` and `input_tokens`, which would otherwise be a 405 for a response of that id."""
    raise NotFound("This route is not supported. A long conversation is summarised by itself.")


async def list_input_items(caller: Caller[NoBody, ItemQuery]) -> Response:
    found, record = await Record.find(caller, caller.path_id)
    return await page_of_items(found, record.first_seq - 1, caller.query())


async def page_of_items(caller: Caller, last: int, query: ItemQuery) -> Response:
    """Of the rows up to `last`."""
    thread, first, descending = caller.thread, 1, query.order == "desc"
    after = ItemId.read(query.after)
    if query.after and (after is None or after.thread_id != thread.id):
        raise InvalidRequest("after: must be the id of an item of this list.")
    if after is not None:
        first, last = (first, min(last, after.seq)) if descending else (after.seq, last)
    items: list[JsonObject] = []
    async for stored in stored_between(caller.store, thread, first, last, descending=descending):
        own = [*items_of(stored, thread.id)][:: -1 if descending else 1]
        ids = [item["id"] for item in own]
        items += own[ids.index(query.after) + 1 :] if query.after in ids else own
        if len(items) > query.limit:
            break
    return await Json.large(listed(items[: query.limit], has_more=len(items) > query.limit))


def listed(items: list[JsonObject], *, has_more: bool = False) -> JsonObject:
    first, last = (items[0]["id"], items[-1]["id"]) if items else ("", "")
    return {"object": "list", "data": items, "first_id": first, "last_id": last, "has_more": has_more}


async def _stop(caller: Caller, record: Record) -> None:
    state = caller.store.turn_state(caller.thread.id)
    if record.outcome is None and (holder := await state.holder()) and holder.lease_id == record.turn:
        await state.cancel(holder)
    elif (record.approvals or record.pending) and record.last_seq == caller.thread.last_seq:
        await caller.gateway.dispatcher.cancel(caller.thread.id)
