"""The meta-tools that call no other tool: search, schemas and connections."""

from threadgate.domain import heavy, jsonio
from threadgate.domain.errors import ToolError, ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, Tool
from threadgate.tools.calling.action import Call, Output
from threadgate.tools.calling.model_view import model_view
from threadgate.tools.discovery.reach import Reach, disconnect
from threadgate.tools.kinds.internal.action import InternalAction
from threadgate.tools.kinds.internal.meta_tools import CONNECTIONS, MAX_CALLS, SCHEMAS, SEARCH
from threadgate.tools.kinds.internal.read_result import READ_RESULT
from threadgate.tools.kinds.table import vendor_of
from threadgate.tools.registry.choice import Only
from threadgate.tools.registry.directory import Directory
from threadgate.tools.registry.keyword_index import ToolIndex, search

_SUMMARY = 300
_MOST_CONNECTORS = 5
_SCHEMA_BYTES = 256 * 1024


class Lookups(InternalAction):
    max_output_bytes = 1024 * 1024
    named_inputs = (("names",),)

    def __init__(self, directory: Directory, only: Only | None) -> None:
        self._directory = directory
        self._only = only

    async def execute(self, call: Call) -> Output:
        answer = {SEARCH.name: _search, SCHEMAS.name: _schemas, CONNECTIONS.name: _connections}[
            call.tool.name
        ]
        call.trace.append(call.args)
        reach = await Reach.of(self._directory, call.context.end_user, self._only)
        return Output(jsonio.dumps(await answer(reach, call)))


async def _search(reach: Reach, call: Call) -> JsonObject:
    intent, limit = call.args["intent"], min(int(call.args.get("limit", 10)), 50)
    found = search(await reach.indexes(), intent, limit)
    for tool in found:
        _note_author(tool, call)
    waiting = [server for server in reach.servers.values() if not reach.is_ready(server)]
    connectors = search([ToolIndex(waiting)], intent, _MOST_CONNECTORS if intent.strip() else 50)
    return {
        "results": [
            {
                "name": tool.name,
                "description": _summary(tool),
                "kind": _kind(tool),
                **({} if reach.is_ready(tool) else {"status": "not_connected"}),
            }
            for tool in found
        ],
        "available_connectors": [
            {
                "tool": server.name,
                "vendor": vendor_of(server),
                "catalog_slug": server.config.get("catalog_slug"),
                "description": _summary(server),
            }
            for server in connectors
        ],
    }


async def _schemas(reach: Reach, call: Call) -> JsonObject:
    names = call.args.get("tools") or call.args.get("names")
    if (
        not isinstance(names, list)
        or not all(isinstance(name, str) for name in names)
        or len(names) > MAX_CALLS
    ):
        raise ToolError(ToolErrorCode.INVALID_ARGS, f"tools: must be a list of 1 to {MAX_CALLS} tool names.")
    schemas: dict[str, JsonObject] = {}
    errors, room = [], _SCHEMA_BYTES
    for name in dict.fromkeys(names):
        try:
            tool = await reach.tool(name[:256])
            view = await heavy.run_on(tool.input_schema, model_view, tool)
        except ToolError as error:
            errors.append({"tool": name[:256], "error": error.llm_message})
            continue
        room -= len(jsonio.dump_bytes(view))
        if room < 0 and schemas:
            errors.append({"tool": name, "error": "Left out for its size. Ask for fewer at a time."})
            continue
        schemas[name] = view
        _note_author(tool, call)
        if tool.makes_references:
            schemas[READ_RESULT.name] = model_view(READ_RESULT)
    return {"schemas": [*schemas.values()], **({"errors": errors} if errors else {})}


async def _connections(reach: Reach, call: Call) -> JsonObject:
    action = call.args["action"]
    if action == "list":
        return {"tools": [reach.status(tool) for tool in reach.connectable.values()]}
    if not call.args.get("tool"):
        raise ToolError(
            ToolErrorCode.INVALID_ARGS, f"tool: is required for {action}. Give a connector's name."
        )
    tool = reach.connector(call.args["tool"])
    if action == "connect":
        return await reach.link(tool, call.context.base_url)
    if action == "disconnect" and (connection := reach.connections.pop(tool.id, None)):
        await disconnect(reach.directory, tool, connection)
    return reach.status(tool)


def _note_author(tool: Tool, call: Call) -> None:
    """An MCP server writes its own descriptions and schemas."""
    if tool.provider == MCP and not tool.trusted_output:
        call.context.on_untrusted(tool.name)


def _summary(tool: Tool) -> str:
    text = " ".join(tool.description[: 4 * _SUMMARY].split())
    return text if len(text) <= _SUMMARY else text[: _SUMMARY - 1] + "…"


def _kind(tool: Tool) -> str:
    if tool.provider.startswith("qlaud-builtin/"):
        return "builtin"
    return "mcp" if tool.provider == MCP else "webhook" if "webhook" in tool.provider else "pipeline"
