"""`qlaud_multi_execute`: several calls as one. Each goes through the runner, as a direct call does."""

import asyncio
from collections.abc import Sequence

from msgspec.structs import replace

from threadgate.domain import jsonio
from threadgate.domain.errors import ToolError, ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool
from threadgate.tools.calling.action import TRUNCATED, Context
from threadgate.tools.calling.approval import Approval, ApprovalNeeded
from threadgate.tools.calling.runner import Runner, approval_for
from threadgate.tools.discovery.reach import Reach
from threadgate.tools.kinds.internal.read_result import READ_RESULT, ResultReader
from threadgate.tools.registry.choice import Only
from threadgate.tools.registry.directory import Directory

MAX_OUTPUT_BYTES = 1024 * 1024
"""For all of the calls together. It is what one direct call may return."""
_AT_ONCE = 128
"""Within a turn, however many of these the model makes in one message."""


class MultiExecute:
    def __init__(self, directory: Directory, runner: Runner, reader: ResultReader, only: Only | None) -> None:
        self._directory = directory
        self._runner = runner
        self._reader = reader
        self._only = only
        self._slots = asyncio.Semaphore(_AT_ONCE)

    async def find(self, calls: Sequence[JsonObject], context: Context) -> list[Tool | ToolError]:
        reach = await Reach.of(self._directory, context.end_user, self._only)
        found: list[Tool | ToolError] = []
        for call in calls:
            try:
                found.append(await reach.tool(call["tool"]))
            except ToolError as error:
                found.append(error)
        return found

    async def prepare(self, calls: Sequence[JsonObject], context: Context) -> list[Tool | ToolError]:
        """Finds each call's tool. A person approves the whole batch or none, so nothing is sent before."""
        found = await self.find(calls, context)
        tools = [tool for tool in found if isinstance(tool, Tool)]
        if context.approval is not None:
            context.approval.check(*tools)
        for call, tool in zip(calls, found, strict=True):
            if isinstance(tool, Tool) and await self._runner.needs_approval(
                tool, call.get("args", {}), context
            ):
                shown = [await self._shown(*pair, context) for pair in zip(calls, found, strict=True)]
                raise await approval_for(tools, {"calls": shown}, context)
        return found

    async def _shown(self, call: JsonObject, tool: Tool | ToolError, context: Context) -> JsonObject:
        if not (isinstance(tool, Tool) and call.get("args")):
            return call
        return {**call, "args": await self._runner.shown(tool, call["args"], context)}

    async def run(
        self, calls: Sequence[JsonObject], found: Sequence[Tool | ToolError], context: Context
    ) -> JsonObject:
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(self._one(tool, call.get("args", {}), _inner(context, position)))
                for position, (call, tool) in enumerate(zip(calls, found, strict=True))
            ]
        results = [{"tool": call["tool"], **task.result()} for call, task in zip(calls, tasks, strict=True)]
        _share_room(results)
        return {"results": results}

    async def _one(self, tool: Tool | ToolError, args: JsonObject, context: Context) -> JsonObject:
        if isinstance(tool, ToolError):
            return _failed(tool)
        try:
            async with self._slots:
                invocation = await self._runner.call(
                    tool, args, context, self._reader if tool is READ_RESULT else None
                )
        except (
            ApprovalNeeded
        ):  # `prepare` foresees this; if it ever did not, the others have already been sent
            return _failed(ToolError(ToolErrorCode.POLICY_FAILED, "Not run, because it needs approval."))
        if invocation.error is not None:
            return _failed(invocation.error)
        return {"output": invocation.output, "is_error": False}


def _inner(context: Context, position: int) -> Context:
    """Receivers drop a call whose tool_use_id they have seen, so each call has its own."""
    tool_use_id = f"{context.tool_use_id}_{position + 1}" if position else context.tool_use_id
    # `prepare` has held it to these very tools.
    approval = context.approval and Approval(verdict=context.approval.verdict)
    return replace(context, tool_use_id=tool_use_id, approval=approval, on_start=lambda: None)


def _failed(error: ToolError) -> JsonObject:
    return {"output": error.llm_message, "is_error": True, "error_code": error.code}


def _share_room(results: Sequence[JsonObject]) -> None:
    """Short outputs are kept whole, and the long ones share what is left. All are already redacted."""
    room = MAX_OUTPUT_BYTES
    sized = sorted(
        ((jsonio.as_text(each["output"]).encode(), each) for each in results), key=lambda pair: len(pair[0])
    )
    for done, (data, result) in enumerate(sized):
        share = room // (len(sized) - done)
        if len(data) > share:
            result["output"] = data[:share].decode(errors="ignore") + TRUNCATED
        room -= min(len(data), share)
