"""/v1/mcp. There is no session, and no model: the client's own calls the tools."""

from starlette.responses import Response

from threadgate import __version__
from threadgate.api.dialects.common.settings import agent_in_path, named_user, no_thread
from threadgate.api.dialects.mcp import envelope
from threadgate.api.dialects.mcp.envelope import RpcError
from threadgate.api.endpoint import Caller, route
from threadgate.api.requests.fields import Unchecked
from threadgate.api.responses import Json, json_response
from threadgate.dispatch.calls.direct import call_directly
from threadgate.domain import jsonio
from threadgate.domain.agents import Agent
from threadgate.domain.errors import Forbidden
from threadgate.domain.jsonio import JsonObject
from threadgate.providers.shapes.outgoing.names import Names
from threadgate.providers.shapes.outgoing.schemas import plain_object
from threadgate.tools.calling.action import Context
from threadgate.tools.toolbox import Toolbox

_CAPABILITIES: JsonObject = {"tools": {}}
_NOT_CACHED = {"ttlMs": 0, "cacheScope": "private"}


async def serve_mcp(caller: Caller[Unchecked]) -> Response:
    headers, origins = caller.request.headers, caller.gateway.settings.cors_origins
    if "origin" in headers and "*" not in origins and headers["origin"] not in origins:
        raise Forbidden("Origin: is not in THREADGATE_CORS_ORIGINS.")
    agent, message = await agent_in_path(caller), (await caller.body()).root
    id, method, params = message.get("id"), message.get("method"), message.get("params") or {}
    if (
        message.get("jsonrpc") != "2.0"
        or not isinstance(params, dict)
        or ("id" in message and type(id) not in (str, int))
    ):
        return json_response(
            RpcError(envelope.INVALID_REQUEST, "This is not a JSON-RPC 2.0 message.").body(None), 400
        )
    if id is None or not isinstance(method, str):  # a notification, or an answer to nothing
        return Response(status_code=202)
    is_current = envelope.is_current(headers, params) and (method != "initialize" or "_meta" in params)
    try:
        if is_current:
            envelope.check_current(headers, method, params)
        result = await _result(caller, agent, method, params, is_current=is_current)
    except RpcError as error:
        return json_response(
            error.body(id), (404 if error.code == envelope.NO_SUCH_METHOD else 400) if is_current else 200
        )
    if is_current:
        result |= {"resultType": "complete", "_meta": {"io.modelcontextprotocol/serverInfo": _about(agent)}}
    return await Json.large({"jsonrpc": "2.0", "id": id, "result": result})


async def _result(
    caller: Caller, agent: Agent, method: str, params: JsonObject, *, is_current: bool
) -> JsonObject:
    told = {
        "capabilities": _CAPABILITIES,
        **({"instructions": agent.description} if agent.description else {}),
    }
    match method, is_current:
        case "server/discover", True:
            return {**told, **_NOT_CACHED, "supportedVersions": [envelope.CURRENT]}
        case "initialize", False:
            asked = params.get("protocolVersion")
            version = asked if asked in envelope.WITH_HANDSHAKE else envelope.WITH_HANDSHAKE[0]
            return {**told, "protocolVersion": version, "serverInfo": _about(agent)}
        case "ping", False:
            return {}
        case "tools/list", _:
            toolbox, names = await _tools(caller, agent)
            tools = [
                {
                    "name": names.alias(spec["name"]),
                    "description": spec["description"],
                    "inputSchema": plain_object(spec["input_schema"]),
                }
                for spec in toolbox.unattended()
            ]
            return {"tools": tools, **(_NOT_CACHED if is_current else {})}
        case "tools/call", _:
            return await _call(caller, agent, params.get("name"), params.get("arguments") or {})
    raise RpcError(envelope.NO_SUCH_METHOD, f"There is no method {method[:64]}. This server has only tools.")


async def _call(caller: Caller, agent: Agent, name: object, arguments: object) -> JsonObject:
    toolbox, names = await _tools(caller, agent)
    if not isinstance(name, str) or names.real(name) not in [spec["name"] for spec in toolbox.unattended()]:
        raise RpcError(
            envelope.INVALID_PARAMS, "There is no tool of that name, or it needs a person's approval."
        )
    if not isinstance(arguments, dict):
        raise RpcError(envelope.INVALID_PARAMS, "arguments must be an object.")
    end_user = no_thread(caller, named_user(caller)).end_user.overlaid(caller.key.overlay(()))
    context = Context(end_user, caller.key.home(end_user.id), caller.request_id, base_url=caller.base_url)
    result = await call_directly(toolbox, names.real(name), arguments, context)
    output = result.for_model
    structured = {"structuredContent": output} if isinstance(output, dict) and not result.error else {}
    return {
        "content": [{"type": "text", "text": jsonio.as_text(output)}],
        "isError": result.error is not None,
        **structured,
    }


async def _tools(caller: Caller, agent: Agent) -> tuple[Toolbox, Names]:
    gateway, settings = caller.gateway, agent.settings
    toolbox = await Toolbox.open(
        gateway.registry, gateway.runner, settings.get("tools_mode", "explicit"), settings.get("tools", ())
    )
    return toolbox, Names(spec["name"] for spec in toolbox.specs)


def _about(agent: Agent) -> JsonObject:
    return {"name": f"threadgate/{agent.name}", "version": __version__}


ROUTES = [route("dispatch", "POST", "/v1/mcp/{agent}", serve_mcp, errors=envelope.error_body)]
