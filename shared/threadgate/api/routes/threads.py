"""/v1/threads, and the reading of their rows."""

import re
import time
from itertools import islice
from typing import Annotated, Any, Literal, Self

from msgspec.structs import replace
from pydantic import BaseModel, Field, model_validator

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import threads as replies
from threadgate.api.replies.common import Deleted, Listed
from threadgate.api.requests.fields import Body, Count, EndUserId, PageQuery, Query, at_most
from threadgate.api.requests.history import MAX_MESSAGES, Message, rows_of
from threadgate.api.requests.unknown import refuse_near_misses, refuse_respelling
from threadgate.api.responses import Created, Json, list_response
from threadgate.domain import heavy, json_pieces, jsonio
from threadgate.domain.errors import Forbidden, NotFound
from threadgate.domain.identity import ApiKey, EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Thread, text_block
from threadgate.storage.store import Store
from threadgate.storage.table.paging import PAGE_BYTES, Page
from threadgate.templating.placeholders import loosely

_MAX_LISTED_BYTES = 6_000_000
_MOST_FIELDS = 200
_SEARCH_SECONDS = 20
_NO_METADATA = "metadata: this key is bound to an end user, and cannot set or change metadata."
_NO_HISTORY = "messages: this key is bound to an end user, and cannot bring history. Send each as a turn."

Title = Annotated[str, Field(max_length=512)]


class _NamesEndUser(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _refuse_respelling(cls, data: Any) -> Any:
        """Ignored, `endUserId` would make a thread for nobody, or list everybody's."""
        if isinstance(data, dict) and data.get("end_user_id") is None:
            for name, value in islice(data.items(), _MOST_FIELDS):
                if loosely(name[:64]) in ("enduserid", "enduser"):
                    refuse_near_misses({name: value}, ["end_user_id"])
        return data


class NewThread(Body, _NamesEndUser):
    end_user_id: EndUserId | None = Field(None, description="The user whom tools act for.")
    metadata: JsonObject = Field(default_factory=dict, description="Facts that tools trust, up to 64 KiB.")
    title: Title | None = None
    messages: list[Message] = Field(
        default_factory=list, max_length=MAX_MESSAGES, description="History to begin with, oldest first."
    )


class ThreadChange(BaseModel):
    model_config = Body.model_config

    metadata: JsonObject | None = Field(None, description="Merged, one level deep.")
    title: Title | None = Field(None, description="Null removes it.")

    @model_validator(mode="after")
    def _has_a_change(self) -> Self:
        if self.metadata is None and "title" not in self.model_fields_set:
            raise ValueError("metadata: is required, unless there is a title. Send either, or both")
        return self


class NewFork(Body):
    through_seq: Count | None = Field(
        None, description="The last row of an exchange. By default, that of the last one that has ended."
    )
    title: Title | None = Field(None, description="By default, the parent's.")

    @model_validator(mode="before")
    @classmethod
    def _refuse_respelling(cls, data: Any) -> Any:
        refuse_respelling(data, "through_seq")
        return data


class ThreadQuery(PageQuery, _NamesEndUser):
    limit: Annotated[Count, at_most(200)] = Field(20, description="Clamped to 200.")
    end_user_id: EndUserId | None = None


class RowQuery(Query):
    limit: Annotated[Count, at_most(200)] = Field(50, description="Clamped to 200.")
    order: Literal["asc", "desc"] = "asc"
    after_seq: int = Field(0, description="The last page's `next_after_seq`.")
    before_seq: int | None = Field(None, description="The last page's `next_before_seq`.")
    include: Literal["superseded"] | None = Field(None, description="Also the rows that edits have replaced.")


async def create_thread(caller: Caller[NewThread]) -> Created[replies.Thread]:
    """Create a thread."""
    body = await caller.body()
    end_user = EndUser(own_user(caller.key, body.end_user_id), body.metadata)
    if caller.key.end_user is not None:
        if body.metadata:
            raise Forbidden(_NO_METADATA)
        if "messages" in body.model_fields_set:
            raise Forbidden(_NO_HISTORY)
    store = caller.store
    if rows := await heavy.run(rows_of, body.messages):
        thread = await store.drafts.with_rows(store.threads.new(caller.key, end_user, body.title), rows)
    else:
        thread = await store.threads.create(caller.key, end_user, body.title)
    return Created({**_show(thread), "status": "idle"})


async def fork_thread(caller: Caller[NewFork]) -> Created[replies.Thread]:
    """Copy a thread, up to the end of an exchange."""
    store, parent = caller.store, caller.thread
    is_busy = await _status(store, parent) != "idle"
    body = await caller.body()
    # A bound key's fork has that key's metadata, or it could keep a role that is later withdrawn here.
    title = parent.title if body.title is None else body.title
    new = store.threads.new(caller.key, parent.end_user, title, parent.claimed)
    fork = await store.forks.make(parent, new, body.through_seq, is_busy=is_busy)
    return Created(await _in_full(store, fork))


async def list_threads(caller: Caller[NoBody, ThreadQuery]) -> Json[Listed[replies.Thread]]:
    """List threads, by latest activity."""
    query = caller.query()
    end_user_id = own_user(caller.key, query.end_user_id)
    page = await caller.store.threads.list(caller.key, end_user_id, query.limit, query.cursor)
    return list_response(Page(await caller.store.previews.filled(page.items), page.next_cursor), _show)


async def get_thread(caller: Caller) -> Json[replies.Thread]:
    """Read a thread."""
    return Json(await _in_full(caller.store, caller.thread))


async def change_thread(caller: Caller[ThreadChange]) -> Json[replies.Thread]:
    """Change a thread's title or metadata."""
    if caller.key.end_user is not None:
        _ = caller.thread  # one that is out of reach is a 404 first
    body = await caller.body()
    if caller.key.end_user is not None and body.metadata is not None:
        raise Forbidden(_NO_METADATA)
    title = body.model_dump(include={"title"}, exclude_unset=True)
    thread = await caller.store.threads.change(caller.key, caller.path_id, body.metadata or {}, title)
    return Json(await _in_full(caller.store, thread))


async def delete_thread(caller: Caller) -> Json[Deleted]:
    """Delete a thread, and stop its turn."""
    thread = caller.thread
    await caller.store.threads.delete(thread)
    return Json({"id": thread.id, "object": "thread", "deleted": True, "ok": True})


async def delete_empty_threads(caller: Caller) -> Json[replies.DeletedCount]:
    """Delete the threads that have no rows.

    They are those that this key made, or with a bound key its user's.
    """
    threads, key = caller.store.threads, caller.key
    user, cursor, count = own_user(key, None), None, 0
    # As a standard key, an admin key lists only its own.
    lister, give_up = replace(key, scope="standard"), time.monotonic() + _SEARCH_SECONDS
    while True:
        page = await threads.list(lister, user, 200, cursor)
        for thread in page.items:
            count += not thread.last_seq and await threads.delete_if_empty(thread)
        if (cursor := page.next_cursor) is None or time.monotonic() > give_up:
            return Json({"deleted": count})


async def list_messages(caller: Caller[NoBody, RowQuery]) -> Json[replies.RowList]:
    """List a thread's rows."""
    thread = caller.thread
    query = caller.query()
    descending = query.order == "desc"
    page = await caller.store.rows.read(
        thread,
        max(query.after_seq, 0) + 1,
        thread.last_seq if query.before_seq is None else min(query.before_seq - 1, thread.last_seq),
        descending=descending,
        limit=query.limit,
        max_bytes=PAGE_BYTES,
        verbatim=True,
        superseded=query.include is not None,
    )
    since = min((row.seq for row in page.rows), default=thread.last_seq)
    gaps = await caller.store.gaps.of(thread, since) if query.include else ()
    cursor = page.rows[-1].seq if page.rows else None
    return await Json.large(
        {
            "object": "list",
            "data": await heavy.run(lambda: [_listed_row(row, row.seq in gaps) for row in page.rows]),
            "has_more": page.has_more,
            "next_after_seq": None if descending else cursor,
            "next_before_seq": cursor if descending else None,
        }
    )


async def get_message(caller: Caller) -> Json[replies.Row]:
    """Read one row, however large."""
    thread, text = caller.thread, caller.request.path_params["seq"]
    seq = int(text) if re.fullmatch("[0-9]{1,10}", text) else 0
    row = await caller.store.rows.get(thread.id, seq)
    if row is None:
        raise NotFound(f"No such row. This thread's run from 1 to {thread.last_seq}.")
    return await Json.large(await heavy.run(_show_row, row, seq in await caller.store.gaps.of(thread, seq)))


def own_user(key: ApiKey, named: str | None) -> str | None:
    """The end user that a request is about. A bound key has no say in it."""
    if key.end_user is None:
        return named
    if named not in (None, key.end_user.id):
        raise Forbidden("end_user_id: this key is bound to another end user. Leave end_user_id out.")
    return key.end_user.id


async def _status(store: Store, thread: Thread) -> Literal["idle", "running", "waiting"]:
    if thread.is_running:
        return "running"
    pause = await store.turn_state(thread.id).pause()
    return "waiting" if pause and pause["waiting"] else "idle"


async def _in_full(store: Store, thread: Thread) -> replies.Thread:
    [thread] = await store.previews.filled([thread])
    return {**_show(thread), "status": await _status(store, thread)}


def _show(thread: Thread) -> replies.Thread:
    return {
        "id": thread.id,
        "object": "thread",
        "end_user_id": thread.end_user.id,
        "metadata": thread.end_user.metadata,
        "title": thread.title,
        "preview": thread.preview,
        "parent": {"thread_id": thread.parent[0], "seq": thread.parent[1]} if thread.parent else None,
        "untrusted_since_seq": thread.untrusted.seq if thread.untrusted else None,
        "created_at": thread.created_at,
        "last_active_at": thread.last_active_at,
    }


def _listed_row(row: Row, is_superseded: bool) -> replies.Row:
    """A buffered Lambda reply holds the page as a JSON string, so the content is escaped twice."""
    shown = _show_row(row, is_superseded)
    pieces = json_pieces.pieces(shown) if heavy.is_heavy() else [jsonio.dump_bytes(shown)]
    if sum(len(data) + data.count(b'"') + data.count(b"\\") for data in pieces) <= _MAX_LISTED_BYTES:
        return shown
    note = text_block(f"[This row is too large to list. Read it at messages/{row.seq}.]")
    return {**shown, "content": [note], "truncated": True}


def _show_row(row: Row, is_superseded: bool) -> replies.Row:
    shown: replies.Row = {
        "seq": row.seq,
        "role": row.role,
        "content": row.public_content,
        "request_id": row.request_id,
        "created_at": row.created_at,
    }
    if row.incomplete:
        shown["incomplete"] = True
    if row.replaces:
        shown["replace_from_seq"] = row.replaces
    if row.agent:
        shown["agent"], shown["agent_version"] = row.agent
    if is_superseded:
        shown["superseded"] = True
    return shown


ROUTES = [
    route("threads", "POST", "/v1/threads", create_thread),
    route("threads", "GET", "/v1/threads", list_threads),
    route("threads", "DELETE", "/v1/threads/empty", delete_empty_threads),
    route("threads", "GET", "/v1/threads/{id}", get_thread),
    route("threads", "PATCH", "/v1/threads/{id}", change_thread),
    route("threads", "DELETE", "/v1/threads/{id}", delete_thread),
    route("dispatch", "POST", "/v1/threads/{id}/fork", fork_thread),
    route("threads", "GET", "/v1/threads/{id}/messages", list_messages),
    route("dispatch", "GET", "/v1/threads/{id}/messages/{seq}", get_message),
]
