"""/v1/ui/chat"""

import asyncio
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field
from starlette.responses import Response

from threadgate.api.dialects.common.answering import start
from threadgate.api.dialects.common.errors import anthropics
from threadgate.api.dialects.common.history import history_of
from threadgate.api.dialects.common.settings import Asked, agent_in_path, named_user, spec_of
from threadgate.api.dialects.common.stored import stored_between
from threadgate.api.dialects.ui.chats import find_chat, open_chat
from threadgate.api.dialects.ui.messages import answer_id, input_id, parts_of, user_message
from threadgate.api.dialects.ui.request import Message, Post
from threadgate.api.dialects.ui.telling import ChunkTeller
from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.readers import StreamReader
from threadgate.api.rejoined import Rejoined
from threadgate.api.requests.fields import Count, Query
from threadgate.api.responses import Json
from threadgate.dispatch.following import Follower, Place
from threadgate.dispatch.request import Ask, Sequel, Spec
from threadgate.domain import heavy
from threadgate.domain.agents import PREFIX
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.events import Event, Started
from threadgate.domain.ids import now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.storage.records.threads.turn_state import waiting_calls

_ERRORS = anthropics({"content": "messages", "replace_from_seq": "messageId"})
_BEGIN_SECONDS, _POLL_SECONDS = 25.0, 0.1


class Newest(Query):
    limit: Annotated[Count, Field(le=10_000)] = 200


async def post_chat(caller: Caller[Post]) -> Response:
    began, agent, body = now_ms(), await agent_in_path(caller), await caller.body()
    if not body.latest or body.latest[0].role == "system":
        raise InvalidRequest(
            "messages: must end in the user's message, or in the answers to the assistant's."
        )
    last = body.latest[0]
    chat = await open_chat(caller, body.id, named_user(caller, body.user))
    thread = chat.thread
    spec = await spec_of(caller, thread, Asked(PREFIX + agent.name))
    action = await _action(chat, body, spec)
    teller = ChunkTeller(
        [tool["name"] for tool in spec.client_tools], last.id if last.role == "assistant" else None
    )
    reader = StreamReader(thread.id, teller)
    start(caller, thread, action, reader, interrupt_at=began if last.role == "user" else None)
    return await reader.response()


async def _action(chat: Caller, body: Post, spec: Spec) -> Ask | Sequel:
    thread, last = chat.thread, body.latest[0]
    answer = next((message for message in body.latest if message.role == "assistant"), None)
    has_calls = answer is not None and any("toolCallId" in part for part in answer.parts)
    pause = await chat.store.turn_state(thread.id).pause() if has_calls else None
    for_client, for_approval = (
        {c["tool_use_id"] for c in waiting_calls(pause, for_client=each)} for each in (True, False)
    )
    parts = [answer.results("messages", for_client)] if answer else []
    parts += [await heavy.run(last.said, "messages")] if last.role == "user" else []
    history = await history_of(chat, thread.end_user.id, parts, is_first=False)
    if last.role == "assistant":
        if not (verdicts := last.verdicts(for_approval)) and not history.results:
            raise InvalidRequest(
                "messages: the last one answers no call that is waiting. It may have been decided."
            )
        return Sequel(spec, (), history.results, verdicts)
    if not history.rows:
        raise InvalidRequest("messages: the last one must have text or a file.")
    if (body.trigger == "regenerate-message" or body.message_id) and (seq := await _seq_of(chat, last)):
        return Ask(history.rows[0].content, spec, seq, last.id)
    return Sequel(spec, history.rows, history.results)


async def _seq_of(chat: Caller, message: Message) -> int | None:
    """None for a message whose turn was refused, which is then sent as a new one."""
    async with chat.store.rows.items(chat.thread, 1, chat.thread.last_seq, descending=True, page=50) as items:
        async for item in items:
            if item["kind"] == "input" and input_id(item["seq"], item.get("label")) == message.id:
                return int(item["seq"])
    return None


async def get_chat(caller: Caller[NoBody, Newest]) -> Response:
    """A chat that has not begun has no messages, so that a page need not know whether it has."""
    limit, chat = caller.query().limit, await _chat(caller)
    messages = await _newest(chat, chat.thread.last_seq, limit + 1) if chat else []
    shown = {"id": caller.path_id, "thread_id": chat and chat.thread.id, "has_more": len(messages) > limit}
    return await Json.large({**shown, "messages": messages[-limit:]})


async def _newest(chat: Caller, last_seq: int, least: int) -> list[JsonObject]:
    """Whole exchanges, oldest first, until there are so many messages."""
    messages: list[JsonObject] = []
    parts: list[JsonObject] = []
    async for stored in stored_between(chat.store, chat.thread, 1, last_seq, descending=True):
        if stored.row.kind == "reply":
            parts[:0] = parts_of(stored)
            continue
        messages += [{"id": answer_id(stored.row.seq), "role": "assistant", "parts": parts}] if parts else []
        messages.append(user_message(stored.row))
        if len(messages) >= least:
            break
        parts = []
    return messages[::-1]


async def resume_chat(caller: Caller) -> Response:
    """The client builds the message anew, so what earlier turns stored of it comes first."""
    agent, chat = await agent_in_path(caller), await find_chat(caller, caller.path_id)
    item = chat and chat.opening.thread
    follower = await Follower.of_running(caller.store.turn_state(item["id"]).log, item) if item else None
    events = await _from_its_start(follower) if follower else ()
    if chat is None or follower is None or not (events and isinstance(started := events[0][1], Started)):
        return Response(status_code=204, headers={"cache-control": "no-store"})
    chat = await chat.at(chat.thread.id)
    # A turn that answers only some of a message's calls has that message as its first.
    row = await chat.store.rows.item(chat.thread.id, min(started.assistant_seq, chat.thread.last_seq))
    through = started.assistant_seq - (row.get("lease_id") == follower.place.turn)
    [last] = (await _newest(chat, min(through, row["seq"]), 1))[-1:] or [{"role": "user"}]
    names = [tool["name"] for tool in agent.settings.get("client_tools", ())]
    teller = (
        ChunkTeller(names, last["id"], last["parts"])
        if last["role"] == "assistant"
        else ChunkTeller(names, None)
    )
    return Rejoined(
        chat, follower, teller, b"".join(frame for _, event in events for frame in teller.frames(event))
    )


async def _from_its_start(follower: Follower) -> Sequence[tuple[Place, Event]]:
    clock = asyncio.get_running_loop().time
    give_up = clock() + _BEGIN_SECONDS
    while not (events := await follower.next()) and clock() < give_up:
        await asyncio.sleep(_POLL_SECONDS)
    return events


async def cancel_chat(caller: Caller) -> Response:
    chat = await _chat(caller)
    return Json(
        {"ok": True, "cancelled": chat is not None and await caller.gateway.dispatcher.cancel(chat.thread.id)}
    )


async def _chat(caller: Caller) -> Caller | None:
    await agent_in_path(caller)
    return await find_chat(caller, caller.path_id)


ROUTES = [
    route("dispatch", "POST", "/v1/ui/chat/{agent}", post_chat, errors=_ERRORS),
    route("dispatch", "GET", "/v1/ui/chat/{agent}/{id}", get_chat, errors=_ERRORS),
    route("dispatch", "GET", "/v1/ui/chat/{agent}/{id}/stream", resume_chat, errors=_ERRORS),
    route("dispatch", "POST", "/v1/ui/chat/{agent}/{id}/cancel", cancel_chat, errors=_ERRORS),
]
