"""The meta-tools, for an app that runs its own model."""

from pydantic import ConfigDict, Field

from threadgate.api.endpoint import Caller, route
from threadgate.api.requests.fields import Body, EndUserId, also
from threadgate.api.responses import Json
from threadgate.api.routes.threads import own_user
from threadgate.dispatch.calls.direct import call_directly
from threadgate.domain.errors import Forbidden, InvalidRequest, ToolErrorCode, Unavailable
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Tool
from threadgate.tools.calling.action import Context
from threadgate.tools.kinds.internal.meta_tools import EXECUTE, SCHEMAS, SEARCH
from threadgate.tools.toolbox import Toolbox


class _ForUser(Body):
    end_user_id: EndUserId | None = Field(None, description="The user whom tools act for.")


class ToolSearch(_ForUser):
    model_config = ConfigDict(
        extra="allow",
        json_schema_extra=also(
            {"intent": ("string", "Keywords."), "limit": ("integer", "10 by default.")}, "intent"
        ),
    )


class SchemaRequest(_ForUser):
    model_config = ConfigDict(
        extra="allow", json_schema_extra=also({"tools": ("array", "Their names.")}, "tools")
    )


class ToolCalls(_ForUser):
    model_config = ConfigDict(
        extra="allow",
        json_schema_extra=also({"calls": ("array", "Up to 20, each with `tool` and `args`.")}, "calls"),
    )


async def search_tools(caller: Caller[ToolSearch]) -> Json[JsonObject]:
    """Find tools, as `qlaud_search_tools` does."""
    return await _run(caller, SEARCH)


async def get_tool_schemas(caller: Caller[SchemaRequest]) -> Json[JsonObject]:
    """Read tools' schemas, as `qlaud_get_tool_schemas` does."""
    return await _run(caller, SCHEMAS)


async def execute_tools(caller: Caller[ToolCalls]) -> Json[JsonObject]:
    """Call tools, as `qlaud_multi_execute` does.

    If any call needs approval, none is sent.
    """
    return await _run(caller, EXECUTE)


async def _run(caller: Caller[_ForUser], tool: Tool) -> Json[JsonObject]:
    gateway, key = caller.gateway, caller.key
    if key.agents is not None:
        raise Forbidden("This caller may use only its agents, and their tools at /v1/mcp/:agent.")
    body = await caller.body()
    user, given = own_user(key, body.end_user_id), body.model_extra or {}
    context = Context(
        key.end_user or EndUser(user), key.home(user), caller.request_id, base_url=caller.base_url
    )
    toolbox = await Toolbox.open(gateway.registry, gateway.runner, "dynamic", ())
    result = await call_directly(toolbox, tool.name, given, context)
    if (error := result.error) is None:
        return await Json.large(result.output)
    if error.code == ToolErrorCode.POLICY_FAILED:
        failed = {"output": error.llm_message, "is_error": True, "error_code": error.code}
        return Json({"results": [{"tool": call["tool"], **failed} for call in given["calls"]]})
    raise (InvalidRequest if error.code == ToolErrorCode.INVALID_ARGS else Unavailable)(error.llm_message)


ROUTES = [
    route("dispatch", "POST", "/v1/tools/search", search_tools),
    route("dispatch", "POST", "/v1/tools/schemas", get_tool_schemas),
    route("dispatch", "POST", "/v1/tools/execute", execute_tools),
]
