"""/v1/mcp-servers and /v1/mcp-catalog"""

from typing import cast

from pydantic import ConfigDict, Field

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import connectors as replies
from threadgate.api.replies.common import Deleted, Listed
from threadgate.api.requests import unknown
from threadgate.api.requests.fields import Body, PageQuery, ToolName, Unchecked, also
from threadgate.api.responses import Created, Json, list_response
from threadgate.domain import heavy
from threadgate.domain.errors import Forbidden
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import AuthMode, Tool
from threadgate.storage.table.paging import Page
from threadgate.tools.calling.model_view import model_view
from threadgate.tools.registry.mcp_catalog import Connector
from threadgate.tools.registry.mcp_servers import SETTINGS_REVISION

_FIXED = {
    "server_url": ("string", "A Streamable HTTP endpoint. Required without `catalog_slug`."),
    "catalog_slug": ("string", "A connector from `GET /v1/mcp-catalog`."),
}
_SETTINGS = {
    "auth_headers": ("object", "Sent with every request, and never shown."),
    "config": ("object", "What the connector's `config_schema` asks for."),
    "lock_input_fields": ("array object", "The inputs that the thread fills in."),
    "requires_approval": ("boolean string array object", "For all of its tools, or those named."),
    "approver": ("string", "`anyone` or `operator`."),
    "trusted_output": ("boolean array", "For all of its tools, or those named."),
    "rate_limit_scope": ("string", "`tool` or `end_user`."),
    "timeout_ms": ("integer", "For a whole call."),
    "response_max_bytes": ("integer", "Where a result is cut."),
    "rate_limit_per_minute": ("integer", "For all of its tools together."),
    "vendor": ("string", "What users know it as."),
    "description": ("string", "What searches know it by."),
    "oauth": ("boolean object", "How users sign in."),
    "fields": ("array", "The keys that users are asked for."),
}


class ServerChange(Unchecked):
    """Null removes a field. `oauth` and `config` are merged."""

    model_config = ConfigDict(
        json_schema_extra=also({name: (f"{types} null", said) for name, (types, said) in _SETTINGS.items()})
    )


class NewServer(Body):
    model_config = ConfigDict(
        extra="allow", json_schema_extra=also(_FIXED | _SETTINGS)
    )  # the rest is its config

    name: ToolName
    auth_mode: AuthMode = Field("tenant", description="Whose credential a call carries.")


async def register_mcp_server(caller: Caller[NewServer]) -> Created[replies.SavedServer]:
    """Register an MCP server."""
    body = await caller.body()
    _refuse_near_misses(body.model_extra or {})
    servers = caller.gateway.registry.servers
    server, warnings = await servers.register(body.name, body.auth_mode, body.model_extra or {})
    return Created({**await _show_whole(caller, server), "warnings": warnings})


async def list_mcp_servers(caller: Caller[NoBody, PageQuery]) -> Json[Listed[replies.Server]]:
    """List MCP servers."""
    query = caller.query()
    return list_response(await caller.store.tools.servers(query.limit, query.cursor), _show)


async def get_mcp_server(caller: Caller) -> Json[replies.WholeServer]:
    """Read an MCP server, with its tools."""
    return Json(await _show_whole(caller, await caller.gateway.registry.servers.get(caller.path_id)))


async def change_mcp_server(caller: Caller[ServerChange]) -> Json[replies.SavedServer]:
    """Change an MCP server, and list its tools again."""
    return await _change(caller, (await caller.body()).root)


async def refresh_mcp_server(caller: Caller) -> Json[replies.SavedServer]:
    """List an MCP server's tools again."""
    return await _change(caller, {})


async def delete_mcp_server(caller: Caller) -> Json[Deleted]:
    """Delete an MCP server, with its users' credentials."""
    server = await caller.gateway.registry.servers.get(caller.path_id)
    await caller.gateway.registry.delete(server)
    return Json({"id": server.id, "object": "mcp_server", "deleted": True, "ok": True})


async def list_mcp_catalog(caller: Caller) -> Json[Listed[replies.Connector]]:
    """List the catalog's connectors."""
    if caller.key.agents is not None:
        raise Forbidden(
            "This route is not for a restricted caller. GET /v1/connections lists its connectors."
        )
    connectors = caller.gateway.registry.mcp_catalog.connectors
    return list_response(Page([*connectors.values()], None), _show_connector)


async def _change(caller: Caller, changes: JsonObject) -> Json[replies.SavedServer]:
    _refuse_near_misses(changes)
    server, warnings = await caller.gateway.registry.servers.change(caller.path_id, changes)
    return Json({**await _show_whole(caller, server), "warnings": warnings})


def _refuse_near_misses(fields: JsonObject) -> None:
    known = {*_FIXED, *_SETTINGS, "auth_mode"} - {"config"}
    others = {name: value for name, value in fields.items() if name not in known}
    unknown.refuse_near_misses(others, unknown.OF_SERVERS)


async def _show_whole(caller: Caller, server: Tool) -> replies.WholeServer:
    tools = await caller.gateway.registry.directory.attached([server])
    return {**_show(server), "tools": await heavy.aside(list, map(_show_tool, tools))}


def _show_tool(tool: Tool) -> replies.ServerTool:
    own = {"requires_approval": tool.requires_approval, "trusted_output": tool.trusted_output}
    return cast(replies.ServerTool, {**model_view(tool), **own})


def _show(server: Tool) -> replies.Server:
    return {
        "id": server.id,
        "object": "mcp_server",
        "name": server.name,
        "description": server.description,
        "auth_mode": server.auth_mode,
        **cast(replies.ServerSettings, {k: v for k, v in server.config.items() if k != SETTINGS_REVISION}),
        "approver": server.approver,
        "trusted_output": server.config.get("trusted_output", False),
        "rate_limit_per_minute": server.rate_limit_per_minute,
        "rate_limit_scope": server.rate_limit_scope,
        "created_at": server.created_at,
        "updated_at": server.updated_at,
    }


def _show_connector(connector: Connector) -> replies.Connector:
    config, fields = connector.config, connector.config.key_fields
    return {
        "id": connector.server.id,
        "object": "mcp_connector",
        "catalog_slug": config.catalog_slug,
        "name": connector.server.name,
        "vendor": config.vendor,
        "description": config.description,
        "server_url": config.public()["server_url"],
        "auth_modes": ["tenant"] * (bool(fields) or not (config.oauth or config.lacks_client)) + ["per_user"],
        "oauth": config.oauth is not None,
        "needs_oauth_client": config.lacks_client,
        "open": connector.is_open,
        "config_schema": {
            "type": "object",
            "properties": {
                each.name: {"type": "string", "format": "password", "title": each.label} for each in fields
            },
            "required": [each.name for each in fields if each.required],
        },
    }


ROUTES = [
    route("tools", "POST", "/v1/mcp-servers", register_mcp_server, admin=True),
    route("tools", "GET", "/v1/mcp-servers", list_mcp_servers, admin=True),
    route("tools", "GET", "/v1/mcp-servers/{id}", get_mcp_server, admin=True),
    route("tools", "PATCH", "/v1/mcp-servers/{id}", change_mcp_server, admin=True),
    route("tools", "DELETE", "/v1/mcp-servers/{id}", delete_mcp_server, admin=True),
    route("tools", "POST", "/v1/mcp-servers/{id}/refresh", refresh_mcp_server, admin=True),
    route("tools", "GET", "/v1/mcp-catalog", list_mcp_catalog),
]
