"""Starting another API's turn, and answering with it."""

import asyncio
import hashlib
import json
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeAlias

from pydantic import BaseModel
from starlette.responses import Response

from threadgate.api.dialects.common import parcels
from threadgate.api.dialects.common.history import Part, history_of
from threadgate.api.dialects.common.telling import Teller
from threadgate.api.endpoint import Caller
from threadgate.api.readers import JsonReader, Reader, StreamReader
from threadgate.api.rejoined import until_disconnect
from threadgate.api.responses import ErrorBody, Json, error_response
from threadgate.dispatch.brake import Brake
from threadgate.dispatch.request import Ask, Moment, Sequel, Spec, TurnRequest
from threadgate.domain import heavy
from threadgate.domain.errors import Cancelled, InvalidRequest, NotAgain
from threadgate.domain.events import Done, Event
from threadgate.domain.ids import now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Thread
from threadgate.storage.table.interface import Write

OnSave: TypeAlias = Callable[[Moment], Awaitable[Sequence[Write]]]

_MOST_WARNING_CHARS = 2000


class WholeReader(JsonReader):
    def __init__(self, thread: Thread, teller: Teller, errors: ErrorBody) -> None:
        super().__init__(thread.id if thread.is_stored else None)
        self._teller, self._errors = teller, errors

    def _take(self, event: Event) -> None:
        self._teller.feed(event)
        super()._take(event)

    async def _reply(self, done: Done) -> Response:
        if self._failed is None:
            response: Response = await Json.large(self._teller.whole())
        else:
            response = error_response(self._failed.error, self._errors)
            if self._thread_id is not None or self._teller.has_called:
                response.headers["x-should-retry"] = "false"
        if done.warnings:
            response.headers["x-qlaud-warnings"] = json.dumps(" ".join(done.warnings)[:_MOST_WARNING_CHARS])[
                1:-1
            ]
        return response


def reader_for(thread: Thread, teller: Teller, errors: ErrorBody, *, stream: bool) -> Reader:
    if stream:
        return StreamReader(thread.id if thread.is_stored else None, teller)
    return WholeReader(thread, teller, errors)


async def guard_against_retries(caller: Caller, user: str | None, body: BaseModel) -> OnSave:
    """These SDKs send a request again after a timeout or a crash, which no header of a reply can stop.

    They do say that it is a retry. Of a request and its retries, only the first to get so far calls tools.
    """
    is_retry = caller.request.headers.get("x-stainless-retry-count", "0") != "0"
    sent, began, has_claimed = caller.store.sent, now_ms(), False

    def digest() -> str:
        whose = json.dumps([caller.key.id, user, caller.request.url.path])
        return hashlib.sha256(f"{whose}{body.model_dump_json()}".encode()).hexdigest()

    async def claim(moment: Moment) -> Sequence[Write]:
        nonlocal has_claimed
        if moment.sends_calls and not has_claimed:
            has_claimed = await sent.claim(
                await heavy.run(digest), caller.request_id, began, is_retry=is_retry
            )
            if not has_claimed:
                raise NotAgain
        return ()

    if is_retry and await sent.has(await heavy.run(digest)):
        raise NotAgain
    return claim


def start(
    caller: Caller,
    thread: Thread,
    action: Ask | Sequel,
    reader: Reader,
    *on_save: OnSave,
    interrupt_at: int | None = None,
    in_background: bool = False,
) -> Brake:
    async def writes(moment: Moment) -> Sequence[Write]:
        return [write for each in on_save for write in await each(moment)]

    request = TurnRequest(
        thread,
        caller.key,
        caller.opening.has_wallet,
        caller.request_id,
        caller.base_url,
        action,
        streamed=in_background or isinstance(reader, StreamReader),
        deadline=caller.deadline,
        interrupt_at=interrupt_at,
        on_save=writes if on_save else None,
        in_background=in_background,
    )
    return caller.gateway.dispatcher.start(request, reader)


async def without_thread(
    caller: Caller,
    body: BaseModel,
    thread: Thread,
    spec: Spec,
    parts: Sequence[Part],
    teller: Teller,
    errors: ErrorBody,
    *,
    stream: bool,
    kept: Callable[[JsonObject], bool] = parcels.is_plain,
) -> Response:
    """`kept` says which of a reply's blocks the caller will send back whole."""
    user = thread.end_user.id
    guard = await guard_against_retries(caller, user, body)
    rows = (await history_of(caller, user, parts, spec.client_tools, is_first=True)).rows
    if not rows:
        raise InvalidRequest("content: must not be empty.")

    async def seal(moment: Moment) -> Sequence[Write]:
        teller.sealed_ids = await parcels.sealed_ids(caller.store, user, moment, kept)
        if moment.ending:
            left.cancel()
        return ()

    reader = reader_for(thread, teller, errors, stream=stream)
    brake = start(caller, thread, Sequel(spec, rows), reader, guard, seal)
    # Nobody could read the answer later, and closing the connection is these APIs' only way to cancel.
    left = asyncio.create_task(until_disconnect(caller.request.receive))
    left.add_done_callback(lambda task: None if task.cancelled() else brake.pull(Cancelled()))
    try:
        return await reader.response()
    except BaseException:
        left.cancel()
        raise
