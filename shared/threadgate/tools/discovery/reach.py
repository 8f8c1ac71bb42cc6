"""What one end user can find, call and connect, at one moment."""

import asyncio
import logging
from collections.abc import Mapping
from typing import Self

from msgspec import Struct

from threadgate.domain.errors import ThreadgateError, ToolError, ToolErrorCode, Unavailable
from threadgate.domain.identity import EndUser
from threadgate.domain.ids import now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, Tool
from threadgate.storage.records.tools.connections import Connection
from threadgate.tools.auth.connections import oauth
from threadgate.tools.auth.connections.access import NO_END_USER, ConnectionAccess, is_usable, not_connected
from threadgate.tools.kinds.internal.read_result import READ_RESULT
from threadgate.tools.kinds.mcp.client import list_tools
from threadgate.tools.kinds.mcp.config import ServerConfig
from threadgate.tools.kinds.table import url_of, vendor_of
from threadgate.tools.registry.choice import Only
from threadgate.tools.registry.directory import Directory
from threadgate.tools.registry.keyword_index import ToolIndex

log = logging.getLogger(__name__)

_LISTING_MS = 24 * 3600 * 1000
_RETRY_MS = 60 * 1000


class Reach(Struct, frozen=True):
    directory: Directory
    end_user: EndUser
    tools: ToolIndex
    servers: dict[str, Tool]
    connectable: dict[str, Tool]
    connections: dict[str, Connection]
    only: Only

    @classmethod
    async def of(cls, directory: Directory, end_user: EndUser, only: Only | None = None) -> Self:
        snapshot = await directory.snapshot()
        tools, servers, connectable = snapshot.tools, snapshot.servers, snapshot.connectable
        if only is not None:
            tools, servers = ToolIndex([]), []
            connectable = {name: each for name, each in connectable.items() if each.id in only}
        ids = [each.id for each in connectable.values()]
        connections = await directory.store.connections.of_user(end_user.id, ids) if end_user.id else {}
        by_name = {each.name: each for each in (*servers, *connectable.values()) if each.provider == MCP}
        return cls(directory, end_user, tools, by_name, connectable, connections, only or {})

    def is_ready(self, tool: Tool) -> bool:
        return not tool.per_user or is_usable(self.connections.get(tool.id), url_of(tool))

    async def indexes(self) -> list[ToolIndex]:
        listings = (self._listing(server) for server in self.servers.values() if self.is_ready(server))
        return [self.tools, *await asyncio.gather(*listings)]

    async def tool(self, name: str) -> Tool:
        """Raises ToolError."""
        if name == READ_RESULT.name:
            return READ_RESULT
        index = self.tools
        if (server := self.servers.get(name.partition("/")[0])) is not None and "/" in name:
            if not self.is_ready(server):
                raise not_connected(server, lapsed=server.id in self.connections)
            index = await self._listing(server)
        if name not in index.tools:
            message = f"There is no tool named '{name}'. Use a name from qlaud_search_tools, exactly."
            raise ToolError(ToolErrorCode.NOT_FOUND, message)
        return index.tools[name]

    def connector(self, name: str) -> Tool:
        """By its name, its catalog slug, its vendor or one of its tools. Raises ToolError."""
        asked = name.strip()
        if found := self.connectable.get(asked) or self.connectable.get(asked.partition("/")[0]):
            return found
        for each in self.connectable.values():
            if asked.lower() in (each.name.lower(), each.config.get("catalog_slug"), vendor_of(each).lower()):
                return each
        if asked in self.tools.tools or asked.partition("/")[0] in self.servers:
            raise ToolError(ToolErrorCode.INVALID_ARGS, f"'{asked}' needs no connection. It is ready to use.")
        raise ToolError(
            ToolErrorCode.NOT_FOUND, f"There is no connector named '{asked}'. List them to see the names."
        )

    def status(self, tool: Tool) -> JsonObject:
        connection = self.connections.get(tool.id)
        return {
            "tool": tool.name,
            "vendor": vendor_of(tool),
            "status": "connected" if self.is_ready(tool) else "not_connected",
            **({"needs_reconnect": True} if connection and not self.is_ready(tool) else {}),
        }

    async def link(self, tool: Tool, base_url: str) -> JsonObject:
        if (user := self.end_user.id) is None:
            raise ToolError(ToolErrorCode.INVALID_ARGS, NO_END_USER)
        if not base_url:
            raise Unavailable("The gateway does not know its own URL. Set THREADGATE_PUBLIC_URL.")
        known = (self.end_user.metadata.get(name) for name in ("name", "email"))
        label = ", ".join(each[:100] for each in known if isinstance(each, str) and each)
        token, link = await self.directory.store.links.issue(tool.id, user, label, base_url)
        return {
            **self.status(tool),
            "connect_url": f"{base_url}/connect/{token}",
            "expires_at": link.expires_at,
        }

    async def _listing(self, server: Tool) -> ToolIndex:
        if not server.per_user:
            return await self.directory.listing(server)
        connection, now = self.connections[server.id], now_ms()
        stale = connection.listed_at < max(server.updated_at, now - _LISTING_MS)
        if stale and connection.list_failed_at < now - _RETRY_MS:
            await self._relist(server, connection)
            connection = await self.directory.store.connections.again(connection) or connection
            self.connections[server.id] = connection
        index = await self.directory.listing(server, connection.id, connection.listed_at)
        if (names := self.only.get(server.id)) is None:
            return index
        return ToolIndex([tool for name, tool in index.tools.items() if name in names])

    async def _relist(self, server: Tool, connection: Connection) -> None:
        """If the server is down, the old list still serves."""
        services = self.directory.services
        try:
            config = ServerConfig(await self.directory.store.tools.whole_config(server))
            secrets = [*config.secrets]

            async def fetch(headers: Mapping[str, str]) -> list[JsonObject]:
                return (await list_tools(services.guard, config.url, headers, secrets))[0]

            tools = await ConnectionAccess(services, server, connection, secrets.extend).use(config, fetch)
            await services.store.connections.relist(connection, tools)
        except ThreadgateError:
            log.warning("an MCP server's tools were not listed", extra={"tool_id": server.id})
            await services.store.connections.relist(connection, None)


async def disconnect(directory: Directory, tool: Tool, connection: Connection) -> None:
    """The credential is deleted even if it no longer opens, or the service cannot be told."""
    services = directory.services
    await services.store.connections.delete(connection)
    try:
        if grant := (await services.store.connections.secret(connection)).get("grant"):
            await oauth.revoke(
                services, ServerConfig(await directory.store.tools.whole_config(tool)).oauth, grant
            )
    except Unavailable:
        log.warning("a token was deleted but not revoked", extra={"tool_id": tool.id})
