"""Sending a turn, and steering one that is under way: approvals, client tools and cancel."""

from typing import Any

from pydantic import BaseModel, Field, StrictBool
from starlette.responses import Response

from threadgate.api.access.agents import settings_for
from threadgate.api.endpoint import Caller, route
from threadgate.api.readers import JsonReader, StreamReader, TurnResponse
from threadgate.api.replies import threads as replies
from threadgate.api.replies.common import Ok
from threadgate.api.requests.fields import Body
from threadgate.api.requests.fingerprint import fingerprint
from threadgate.api.requests.turn import NewTurn
from threadgate.api.responses import Json
from threadgate.dispatch.request import Ask, Decision, Posted, Repeatable, TurnRequest
from threadgate.dispatch.steps.contending import is_waiting, not_waiting
from threadgate.domain import jsonio
from threadgate.domain.errors import TooLarge
from threadgate.domain.ids import now_ms
from threadgate.domain.messages import Thread
from threadgate.storage.records.threads.turn_state import waiting_calls

MAX_OUTPUT_BYTES = 1024 * 1024


class Approval(Body):
    approve: StrictBool
    stream: bool = Field(False, description="Answer with events.")


class ClientResult(BaseModel):
    output: Any = Field(description="Any JSON, up to 1 MiB.")
    is_error: bool | None = None
    stream: bool | None = Field(None, description="If the turn has paused for this call, answer with events.")


async def send_turn(caller: Caller[NewTurn]) -> TurnResponse:
    """Send a turn."""
    thread = caller.thread
    body = await caller.body()
    betas = caller.request.headers.getlist("anthropic-beta")
    settings, spec = await settings_for(caller, thread, body, betas)
    ask = Ask(body.content, spec, body.replace_from_seq)
    return await _run(caller, thread, ask, body, now_ms() if settings.if_busy == "interrupt" else None)


async def decide_approval(caller: Caller[Approval]) -> TurnResponse:
    """Approve or deny a waiting call."""
    thread = caller.thread
    body = await caller.body()
    return await _run(caller, thread, Decision(caller.request.path_params["call"], body.approve), body)


async def get_context(caller: Caller) -> Json[replies.ThreadContext]:
    """Read the summary that stands in for the thread's oldest rows."""
    summary = await caller.store.summaries.current(caller.thread)
    return Json(
        {
            "object": "thread.context",
            "thread_id": caller.thread.id,
            "summary": summary.text if summary else None,
            "through_seq": summary.through_seq if summary else 0,
            "model": summary.model if summary else None,
            "created_at": summary.created_at if summary else None,
        }
    )


async def list_approvals(caller: Caller) -> Json[replies.ApprovalList]:
    """List the calls that wait for approval."""
    pause = await caller.store.turn_state(caller.thread.id).pause()
    return Json({"object": "list", "data": waiting_calls(pause, for_client=False)})


async def list_pending_tool_calls(caller: Caller) -> Json[replies.PendingCallList]:
    """List the client tools' calls for which a turn has paused."""
    pause = await caller.store.turn_state(caller.thread.id).pause()
    return Json({"object": "list", "data": waiting_calls(pause, for_client=True)})


async def post_tool_result(caller: Caller[ClientResult]) -> TurnResponse | Json[Ok]:
    """Give a client tool's result.

    If the turn has paused for it, this answers like a turn.
    """
    state = caller.store.turn_state(caller.thread.id)
    body = await caller.body()
    if len(jsonio.dump_bytes(body.output)) > MAX_OUTPUT_BYTES:
        raise TooLarge("output: is over the limit of 1 MiB. Post a shorter one.")
    posted = Posted(
        caller.request.path_params["call"], {"output": body.output, "is_error": bool(body.is_error)}
    )
    if await state.post_client_result(posted.tool_use_id, posted.result, caller.key):
        return Json({"ok": True})
    key = caller.idempotency_key
    if is_waiting(posted, await state.pause()) or (key is not None and await state.has_receipt(key)):
        return await _run(caller, caller.thread, posted, body)
    raise not_waiting(posted)


async def cancel_turn(caller: Caller) -> Json[replies.Cancellation]:
    """Stop the running turn."""
    cancelled = await caller.gateway.dispatcher.cancel(caller.thread.id)
    return Json({"ok": True, "cancelled": cancelled})


async def _run(
    caller: Caller,
    thread: Thread,
    action: Ask | Decision | Posted,
    body: NewTurn | Approval | ClientResult,
    interrupt_at: int | None = None,
) -> Response:
    repeatable = None
    if caller.idempotency_key is not None:
        repeatable = Repeatable(caller.idempotency_key, await fingerprint(caller.request.path_params, body))
    extra = {"ok": True} if isinstance(action, Posted) else {}
    reader = StreamReader(thread.id) if body.stream else JsonReader(thread.id, **extra)
    request = TurnRequest(
        thread,
        caller.key,
        caller.opening.has_wallet,
        caller.request_id,
        caller.base_url,
        action,
        bool(body.stream),
        repeatable,
        caller.deadline,
        interrupt_at,
    )
    caller.gateway.dispatcher.start(request, reader)
    return await reader.response()


ROUTES = [
    route("dispatch", "POST", "/v1/threads/{id}/messages", send_turn, idempotent=True),
    route("dispatch", "POST", "/v1/threads/{id}/approvals/{call}", decide_approval, idempotent=True),
    route("threads", "GET", "/v1/threads/{id}/context", get_context),
    route("threads", "GET", "/v1/threads/{id}/approvals", list_approvals),
    route("dispatch", "POST", "/v1/threads/{id}/tool-results/{call}", post_tool_result, idempotent=True),
    route("threads", "GET", "/v1/threads/{id}/pending-tool-calls", list_pending_tool_calls),
    route("threads", "POST", "/v1/threads/{id}/cancel", cancel_turn),
]
