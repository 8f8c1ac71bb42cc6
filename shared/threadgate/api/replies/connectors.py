"""MCP servers, their catalog, and end users' connections."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from threadgate.api.replies.common import Ok, Time
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Approver, AuthMode, Gate, RateScope


class ServerSettings(TypedDict):
    server_url: str
    vendor: str | None
    catalog_slug: str | None
    lock_input_fields: Any
    requires_approval: Gate | list[str] | dict[str, Gate]
    fields: Any
    oauth: JsonObject | None
    has_auth_headers: bool
    timeout_ms: int
    response_max_bytes: int
    tools_cached: int
    tools_cache_at: Time | None


class Server(ServerSettings):
    id: str
    object: Literal["mcp_server"]
    name: str
    description: str
    auth_mode: AuthMode
    approver: Approver
    trusted_output: bool | list[str]
    rate_limit_per_minute: int | None
    rate_limit_scope: RateScope
    created_at: Time
    updated_at: Time


class ServerTool(TypedDict):
    name: str
    description: str
    input_schema: JsonObject
    requires_approval: Gate
    trusted_output: bool


class WholeServer(Server):
    tools: list[ServerTool]


class SavedServer(WholeServer):
    warnings: list[str]


class Connector(TypedDict):
    id: str
    object: Literal["mcp_connector"]
    catalog_slug: str
    name: str
    vendor: str
    description: str
    server_url: str
    auth_modes: list[str]
    oauth: bool
    needs_oauth_client: bool
    open: bool
    config_schema: JsonObject


class ConnectionStatus(TypedDict):
    tool: str
    vendor: str
    status: Literal["connected", "not_connected"]
    needs_reconnect: NotRequired[Literal[True]]


class Connection(ConnectionStatus):
    connected_at: Time | None
    available: bool


class ConnectLink(ConnectionStatus):
    connect_url: str
    expires_at: Time


class DeletedConnection(Ok):
    tool: str
    status: Literal["not_connected"]
    deleted: Literal[True]
