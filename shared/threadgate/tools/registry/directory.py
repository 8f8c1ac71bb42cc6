"""Everything that is registered, kept in memory for as long as the store says that it has not changed."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

from msgspec import Struct

from threadgate.domain.tools import MCP, Tool
from threadgate.net.hosts import canonical, literal, parse_url
from threadgate.storage.store import Store
from threadgate.tools.calling.services import Services
from threadgate.tools.kinds.mcp.client import safely_gated, tool_of
from threadgate.tools.registry.keyword_index import ToolIndex
from threadgate.tools.registry.mcp_catalog import McpCatalog

_MAX_AGE_SECONDS = 300
"""For a table that was changed behind the gateway's back."""
_LISTINGS_KEPT = 256


class Snapshot(Struct, frozen=True):
    stamp: str
    expires: float
    tools: ToolIndex
    """Those that are not an MCP server's."""
    servers: Sequence[Tool]
    """Those with the operator's credential."""
    connectable: dict[str, Tool]
    """By name: per-user built-ins and servers, and the catalog's open connectors."""
    known: dict[str, Tool]
    """All of those, by name and by id."""


class Directory:
    def __init__(self, store: Store, services: Services, catalog: McpCatalog) -> None:
        self.catalog = catalog
        self.store = store
        self.services = services
        self._snapshot: Snapshot | None = None
        self._loading: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()
        self._listings: OrderedDict[tuple[str, int, int], ToolIndex] = OrderedDict()

    async def snapshot(self) -> Snapshot:
        # Read before the tools, so that a copy is never older than its stamp.
        stamp = await self.store.tools.stamp()
        async with self._loading.setdefault(asyncio.get_running_loop(), asyncio.Lock()):
            kept = self._snapshot
            if kept is None or kept.stamp != stamp or kept.expires < time.time():
                kept = self._snapshot = await asyncio.to_thread(
                    self._arrange, stamp, await self.store.tools.all()
                )
            return kept

    async def listing(self, server: Tool, owner_id: str | None = None, listed_at: int = 0) -> ToolIndex:
        """A server's tools: the account's, or those that were listed for a connection."""
        key = (owner_id or server.id, server.revision, listed_at)
        if (index := self._listings.pop(key, None)) is None:
            listed = await self.store.listings.get(key[0])
            server = safely_gated(server, listed)
            index = await asyncio.to_thread(ToolIndex, [tool_of(server, each) for each in listed])
        self._listings[key] = index
        if len(self._listings) > _LISTINGS_KEPT:
            self._listings.popitem(last=False)
        return index

    async def attached(self, registered: Sequence[Tool]) -> list[Tool]:
        """With each tenant server replaced by its tools. A per-user server has none until a user is known."""
        tools: list[Tool] = []
        for each in registered:
            if each.provider != MCP:
                tools.append(each)
            elif not each.per_user:
                tools += (await self.listing(each)).tools.values()
        return tools

    async def per_user(self) -> list[Tool]:
        """All that an end user may have a connection to, also the catalog's connectors that are closed."""
        registered = (await self.snapshot()).connectable.values()
        catalog = (each.server for each in self.catalog.connectors.values())
        return [*{each.id: each for each in (*registered, *catalog)}.values()]

    def _arrange(self, stamp: str, registered: Sequence[Tool]) -> Snapshot:
        servers = [each for each in registered if each.provider == MCP]
        connectable = {each.name: each for each in registered if each.per_user}
        # Once an admin has registered a vendor, its locks and approvals must not have a way round them.
        taken = {name.casefold() for name in connectable}.union(*map(_known_as, servers))
        for name, connector in self.catalog.connectors.items():
            if connector.is_open and taken.isdisjoint(_known_as(connector.server)):
                connectable[name] = connector.server
        return Snapshot(
            stamp,
            time.time() + _MAX_AGE_SECONDS,
            ToolIndex([each for each in registered if each.provider != MCP]),
            [server for server in servers if not server.per_user],
            connectable,
            {key: each for each in (*connectable.values(), *registered) for key in (each.name, each.id)},
        )


def _known_as(server: Tool) -> set[str]:
    """Not by its path, which a server may answer to in any number of spellings."""
    names = {server.name.casefold(), server.config["catalog_slug"] or server.name.casefold()}
    with suppress(ValueError):  # a secret was redacted from the host
        _, host, port = parse_url(server.config["server_url"].strip())
        names.add(f"{literal(host) or canonical(host)}:{port}")
    return names
