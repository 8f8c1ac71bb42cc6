"""The one way to call a tool: lock, drop, validate, approve, admit, execute, redact, cap, log."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence

from msgspec.structs import replace

from threadgate.domain import capacity, heavy
from threadgate.domain.cancellation import uninterrupted
from threadgate.domain.errors import InternalError, ThreadgateError, ToolError, ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool
from threadgate.templating.redaction import Redactor
from threadgate.tools.calling.action import Action, Call, Context, DryRun, EndpointError
from threadgate.tools.calling.approval import ApprovalNeeded, as_shown
from threadgate.tools.calling.invocation import (
    LOG_BYTES,
    TRACE_LENGTH,
    Invocation,
    show_reply,
    show_request,
    show_result,
    show_text,
)
from threadgate.tools.calling.services import Services
from threadgate.tools.inputs.checks import Input, prepare

log = logging.getLogger(__name__)

OUTCOME_UNKNOWN = (
    "The call was interrupted, so its outcome is unknown: it may or may not have taken effect. "
    "Do not repeat it without checking first."
)
_UNFINISHED = ToolError(
    ToolErrorCode.TIMEOUT,
    "The call has no outcome: it is still running, or the gateway stopped before it ended.",
    OUTCOME_UNKNOWN,
)


class Runner:
    def __init__(self, services: Services, action_of: Callable[[Tool], Awaitable[Action]]) -> None:
        self._store = services.store
        self._action_of = action_of
        self._services = services

    async def call(
        self, tool: Tool, model_input: JsonObject, context: Context, action: Action | None = None
    ) -> Invocation:
        """A failure is the invocation's `error`. Only ApprovalNeeded and cancellation are raised.

        A tool that is not registered brings its own `action`.
        """
        invocation = Invocation(tool.id, tool.name, context)
        started, held = time.monotonic(), False
        try:
            await self._run(tool, action or await self._action_of(tool), model_input, invocation)
        except ApprovalNeeded:
            held = True
            raise
        except ToolError as error:
            invocation.error = error
        except ThreadgateError as error:
            unavailable = "The tool is not available right now, so no request was sent."
            invocation.error = ToolError(ToolErrorCode.CONNECTION_FAILED, error.message, unavailable)
        except asyncio.CancelledError:
            invocation.error = ToolError(ToolErrorCode.TIMEOUT, OUTCOME_UNKNOWN)
            raise
        except Exception:
            log.exception("tool call failed unexpectedly", extra={"tool_id": tool.id})
            invocation.error = ToolError(
                ToolErrorCode.CONNECTION_FAILED, InternalError().message, OUTCOME_UNKNOWN
            )
        finally:
            invocation.latency_ms = round((time.monotonic() - started) * 1000)
            if not held:
                if not tool.trusted_output:
                    context.on_untrusted(tool.name)
                await uninterrupted(self._log(invocation))
        return invocation

    async def needs_approval(self, tool: Tool, model_input: JsonObject, context: Context) -> bool:
        """Whether `call` would wait for a person, as it does only for a valid call."""
        if context.approval is not None or not await is_gated(tool, context):
            return False
        try:
            return (await _input(tool, await self._action_of(tool), model_input, context)).error is None
        except ThreadgateError:
            return False

    async def log_refusal(self, tool_id: str, name: str, context: Context, why: ToolError) -> None:
        """Of a call that never came to `call`."""
        await self._log(Invocation(tool_id, name, context, error=why))

    async def shown(self, tool: Tool, model_input: JsonObject, context: Context) -> JsonObject:
        """The input as a person who is asked to approve it sees it."""
        try:
            given = await _input(tool, await self._action_of(tool), model_input, context)
        except ThreadgateError:
            return model_input
        return await _as_shown(model_input, given)

    async def _run(self, tool: Tool, action: Action, model_input: JsonObject, invocation: Invocation) -> None:
        context = invocation.context
        given = await _input(tool, action, model_input, context)

        async def log_ahead(call: Call) -> None:
            """What stays in the log if the gateway dies during the call."""
            unfinished = replace(invocation, error=_UNFINISHED, finished=False)
            await _describe(unfinished, call, action, given)
            await uninterrupted(self._log(unfinished))

        call = Call(
            invocation.id, tool, context, self._services, given.args, given.locked, action.redactor, log_ahead
        )
        try:
            if context.approval is not None:
                context.approval.check(tool)
            given.valid()
            if not (context.approval and context.approval.covers(tool)) and await is_gated(tool, context):
                if context.approval is not None:
                    raise ToolError(
                        ToolErrorCode.POLICY_FAILED, "Not run, because only an operator may approve it."
                    )
                raise await approval_for([tool], await _as_shown(model_input, given), context)
            # A reply cannot wait for memory while its timeout runs, so its room is taken first.
            async with capacity.set_aside(2 * action.max_output_bytes):
                capacity.commit()
                context.on_start()
                if not context.dry_run:
                    await self._admit(tool, context)
                output = await action.execute(call)
                invocation.output = await show_result(output, call.redactor, action.max_output_bytes)
        except DryRun:
            pass
        except ToolError as error:
            raise await _shown(error, call.redactor, action.max_output_bytes) from None
        finally:
            await _describe(invocation, call, action, given)

    async def _admit(self, tool: Tool, context: Context) -> None:
        limit = tool.rate_limit_per_minute
        user = context.end_user.id if tool.rate_limit_scope == "end_user" else None
        if limit is not None and not await self._store.tools.admit(tool.id, limit, user):
            raise ToolError(
                ToolErrorCode.RATE_LIMITED,
                f"The tool has reached its rate_limit_per_minute of {limit}.",
                "The tool is being called too often, so no request was sent. Try again in a minute.",
            )

    async def _log(self, invocation: Invocation) -> None:
        # The call has happened, so its result must get back to the thread even if the log is down.
        try:
            entry = await heavy.run_on(invocation.summary(), invocation.log_entry)
            await self._store.invocations.log(invocation.tool_id, entry)
        except ThreadgateError:
            log.exception("tool call was not logged", extra={"invocation_id": invocation.id})


async def is_gated(tool: Tool, context: Context) -> bool:
    if tool.requires_approval == "after_untrusted":
        return await context.untrusted() is not None
    return tool.requires_approval


async def approval_for(tools: Sequence[Tool], shown: JsonObject, context: Context) -> ApprovalNeeded:
    gated = [tool for tool in tools if await is_gated(tool, context)]
    is_for_content = any(tool.requires_approval == "after_untrusted" for tool in gated)
    return ApprovalNeeded(tools, shown, gated, await context.untrusted() if is_for_content else None)


async def _input(tool: Tool, action: Action, model_input: JsonObject, context: Context) -> Input:
    return await prepare(
        tool.input_schema,
        model_input,
        action.locks,
        context.end_user,
        action.named_inputs,
        owner=context.thread_id,
    )


async def _as_shown(model_input: JsonObject, given: Input) -> JsonObject:
    return model_input if given.error else await heavy.run_on(model_input, as_shown, model_input, given.args)


async def _describe(invocation: Invocation, call: Call, action: Action, given: Input) -> None:
    sent = call.request and [call.request.url, call.request.headers, call.request.body]
    parts = [given.attempted, given.dropped, call.trace, sent]
    await heavy.run_on(parts, _fill_in, invocation, call, action, given)


def _fill_in(invocation: Invocation, call: Call, action: Action, given: Input) -> None:
    redactor = call.redactor
    invocation.locked_fields = action.locks.fields
    invocation.attempted = redactor.value(given.attempted)
    invocation.dropped = redactor.value(given.dropped)
    invocation.trace = redactor.value(call.trace[-TRACE_LENGTH:])
    if call.request is not None:
        invocation.request = show_request(call.request, redactor)
    if (reply := call.reply) is not None:
        invocation.status = reply.status
        if not reply.is_binary:
            invocation.response = show_reply(reply, redactor, min(LOG_BYTES, action.max_output_bytes))


async def _shown(error: ToolError, redactor: Redactor, max_bytes: int) -> ToolError:
    message, llm_message = redactor.text(error.message), redactor.text(error.llm_message)
    if isinstance(error, EndpointError):
        said = await show_text(error.output, redactor, max_bytes)
        ending = f": {said}" if said else "."
        message += ending
        llm_message += ending if error.quoted_to_model else ""
    return ToolError(error.code, message, llm_message)
