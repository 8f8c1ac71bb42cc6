"""The tools of one turn: all that the turn loop knows of tools."""

import logging
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias

from msgspec import Struct

from threadgate.domain import capacity, heavy, json_pieces
from threadgate.domain.errors import ThreadgateError, ToolError, ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool
from threadgate.tools.calling.action import Action, Context
from threadgate.tools.calling.approval import ApprovalNeeded
from threadgate.tools.calling.model_view import model_view
from threadgate.tools.calling.runner import Runner
from threadgate.tools.discovery.lookups import Lookups
from threadgate.tools.discovery.multi_execute import MultiExecute
from threadgate.tools.inputs.checks import prepare
from threadgate.tools.kinds.internal.meta_tools import CONNECTIONS, EXECUTE, META_TOOLS
from threadgate.tools.kinds.internal.read_result import READ_RESULT, ResultReader
from threadgate.tools.registry.choice import Only, choose
from threadgate.tools.registry.directory import Directory
from threadgate.tools.registry.tools import Registry

log = logging.getLogger(__name__)

Mode: TypeAlias = Literal["explicit", "tenant", "dynamic"]

_META_SPECS = {tool.name: model_view(tool) for tool in META_TOOLS}


class Result(Struct, frozen=True):
    output: Any = None
    error: ToolError | None = None

    @property
    def for_model(self) -> Any:
        return self.error.llm_message if self.error is not None and self.output is None else self.output


class Toolbox:
    def __init__(self, runner: Runner, tools: Sequence[Tool]) -> None:
        self._runner = runner
        self._reader = ResultReader()
        self._internal_actions: dict[str, Action] = {READ_RESULT.name: self._reader}
        self._execute: MultiExecute | None = None
        if any(tool.makes_references for tool in tools):
            tools = [*tools, READ_RESULT]
        self._tools = {tool.name: tool for tool in tools}
        self.specs: list[JsonObject] = [model_view(tool) for tool in tools]
        """What the model is told."""
        self.missing: Sequence[str] = ()
        """Those that were asked for, and do not exist."""

    @classmethod
    async def open(cls, registry: Registry, runner: Runner, mode: Mode, tool_ids: Sequence[str]) -> Self:
        directory = registry.directory
        if mode == "dynamic":  # most turns, so nothing is read until the model asks
            return cls(runner, [])._offering(META_TOOLS, directory, None)
        if mode == "tenant":
            snapshot = await directory.snapshot()
            shared = [tool for tool in snapshot.tools.tools.values() if not tool.per_user]
            return await cls._of(runner, await directory.attached([*shared, *snapshot.servers]))
        choice = await choose(directory, tool_ids)
        toolbox = await cls._of(runner, [*choice.tools.values()])
        toolbox.missing = choice.missing
        # A user may have yet to connect these, and a per-user server's tools are known only once they have.
        if choice.personal:
            toolbox._offering(META_TOOLS if choice.servers else [CONNECTIONS], directory, choice.personal)
        return toolbox

    @classmethod
    async def _of(cls, runner: Runner, tools: Sequence[Tool]) -> Self:
        """Large schemas are counted as the turn's, since each of its requests to a model has them."""
        told = [[tool.description, tool.input_schema] for tool in tools]
        if heavy.is_large(told):
            data = await heavy.aside(json_pieces.encode, told)
            await capacity.take(capacity.COPIES * len(data))
            await heavy.take_for_values(*await heavy.aside(json_pieces.marks, data))
        return await heavy.run(cls, runner, tools)

    def unattended(self) -> list[JsonObject]:
        """The `specs` of those that never wait for a person."""
        return [spec for spec in self.specs if not self._tools[spec["name"]].requires_approval]

    async def call(self, name: str, model_input: JsonObject, context: Context) -> Result:
        """Raises only ApprovalNeeded, and then nothing has been sent."""
        if name not in self._tools:
            hint = f" Call tools that a search found through {EXECUTE.name}." if self._execute else ""
            return Result(
                error=ToolError(
                    ToolErrorCode.NOT_FOUND, f"There is no tool named '{name}' in this turn.{hint}"
                )
            )
        if name == EXECUTE.name and self._execute is not None:
            return await _execute(self._execute, model_input, context)
        invocation = await self._runner.call(
            self._tools[name], model_input, context, self._internal_actions.get(name)
        )
        return Result(invocation.output, invocation.error)

    async def first_untrusted(self, calls: Sequence[JsonObject], context: Context) -> str | None:
        """Of the tools that these calls would run unasked, one whose output is not trusted."""
        for call in calls:
            found: Sequence[Tool | ToolError | None] = [self._tools.get(call["name"])]
            if call["name"] == EXECUTE.name and self._execute is not None:
                given = await prepare(EXECUTE.input_schema, call["input"], owner=context.thread_id)
                found = [] if given.error else await self._execute.find(call["input"]["calls"], context)
            for tool in found:
                if isinstance(tool, Tool) and not (tool.trusted_output or tool.requires_approval):
                    return tool.name
        return None

    def _offering(self, meta: Sequence[Tool], directory: Directory, only: Only | None) -> Self:
        lookups = Lookups(directory, only)
        for tool in meta:
            self._tools[tool.name], self._internal_actions[tool.name] = tool, lookups
            self.specs.append(_META_SPECS[tool.name])
        if EXECUTE.name in self._tools:
            self._execute = MultiExecute(directory, self._runner, self._reader, only)
        return self


async def _execute(execute: MultiExecute, model_input: JsonObject, context: Context) -> Result:
    try:
        given = await prepare(EXECUTE.input_schema, model_input, owner=context.thread_id)
        # Input under another name, such as `arguments`, must not turn into a call with none.
        if misplaced := [path for path in given.dropped if path.startswith("calls.")]:
            said = f"{misplaced[0][:128]}: is not allowed. Each call has only tool and args."
            raise ToolError(ToolErrorCode.INVALID_ARGS, f"Invalid input, so no request was sent. {said}")
        given.valid()
        found = await execute.prepare(model_input["calls"], context)
    except ApprovalNeeded:
        raise
    except ToolError as error:
        return Result(error=error)
    except Exception as error:
        if not isinstance(error, ThreadgateError):
            log.exception("tools were not looked up")
        unavailable = "The tools are not available right now, so no request was sent."
        return Result(error=ToolError(ToolErrorCode.CONNECTION_FAILED, unavailable))
    context.on_start()
    return Result(await execute.run(model_input["calls"], found, context))
