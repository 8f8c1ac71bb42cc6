"""Registering MCP servers, and changing them."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from threadgate.domain import jsonio
from threadgate.domain.errors import Conflict, InvalidRequest, NotFound, ToolError, UpstreamError
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, AuthMode, Tool
from threadgate.storage.records.tools.tools import MAX_TOOL_BYTES, SERVER_PREFIX
from threadgate.storage.store import Store
from threadgate.storage.table.interface import Write
from threadgate.templating.redaction import REDACTED, Redactor
from threadgate.tools.auth.connections.metadata import NoOAuth, discover
from threadgate.tools.calling.services import Services
from threadgate.tools.kinds.mcp.client import list_tools, unlisted
from threadgate.tools.kinds.mcp.config import ServerConfig
from threadgate.tools.registry.lock_review import uncovered
from threadgate.tools.registry.mcp_catalog import McpCatalog, merged

SETTINGS_REVISION = "settings_revision"
"""In a server's stored config, so that a waiting approval can tell new headers from a mere refresh."""

_TOKEN_FIELD = {"name": "api_key", "label": "API key or token"}


class Servers:
    def __init__(self, store: Store, services: Services, catalog: McpCatalog) -> None:
        self._catalog = catalog
        self._store = store
        self._services = services

    async def get(self, server_id: str) -> Tool:
        for server in await self._store.tools.get_many([server_id]):
            if server.provider == MCP:
                return server
        raise NotFound("No such MCP server. GET /v1/mcp-servers lists their ids.")

    async def register(self, name: str, auth_mode: AuthMode, config: JsonObject) -> tuple[Tool, list[str]]:
        """The server, and warnings. A catalog entry is copied, so a change there moves no credential."""
        if ("catalog_slug" in config) == ("server_url" in config):
            raise InvalidRequest("server_url: give either this or catalog_slug, and not both.")
        if "catalog_slug" in config:
            entry = self._catalog.get(str(config["catalog_slug"])).server.config
            config = merged(entry, {**config, "catalog_slug": entry["catalog_slug"]})
        now = now_ms()
        draft = Tool(
            new_sorted_id(SERVER_PREFIX),
            name,
            "",
            MCP,
            {},
            created_at=now,
            updated_at=now,
            auth_mode=auth_mode,
        )
        try:
            server, writes, warnings = await self._configure(draft, config)
        except UpstreamError as error:
            raise InvalidRequest(f"server_url: {error.message}") from None
        await self._store.tools.add(server, *writes)
        return server, warnings

    async def change(self, server_id: str, changes: JsonObject) -> tuple[Tool, list[str]]:
        """Lists its tools again, too. If that fails, nothing changes."""
        for fixed in ("name", "auth_mode", "server_url", "catalog_slug"):
            if fixed in changes:
                raise InvalidRequest(f"{fixed}: cannot be changed. Leave it out, or register another server.")
        for _ in range(3):
            old = await self.get(server_id)
            revised = replace(old, updated_at=now_ms(), revision=old.revision + 1)
            before = await self._store.tools.whole_config(old)
            server, writes, warnings = await self._configure(revised, config := merged(before, changes))
            settled = old.config.get(SETTINGS_REVISION) if config == before else server.revision
            server = (
                replace(server, config={**server.config, SETTINGS_REVISION: settled}) if settled else server
            )
            if await self._store.tools.replace(server, *writes):
                return server, warnings
        raise Conflict("The server is being changed by other requests. Try again.")

    async def _configure(self, server: Tool, raw: JsonObject) -> tuple[Tool, list[Write], list[str]]:
        if len(jsonio.dump_bytes(raw)) > MAX_TOOL_BYTES // 4:
            raise InvalidRequest(
                f"The server's settings are over {MAX_TOOL_BYTES // 4096} KiB. Shorten them."
            )
        if REDACTED in jsonio.dumps(raw):
            raise InvalidRequest(f"The body holds {REDACTED} from a read route. Put the real value back.")
        config = ServerConfig(raw)
        try:
            self._services.guard.check_confidential(config.url)
        except InvalidRequest as error:
            raise InvalidRequest(f"server_url: {error.message}") from None
        warnings = [*config.unused(), *config.limits.warnings()]
        writes: list[Write] = []
        tools = None
        try:
            if server.per_user:
                config = ServerConfig(raw := await self._with_sign_in(raw, config))
                warnings += _unchecked(config)
            else:
                tools, skipped = await list_tools(
                    self._services.guard, config.url, config.tenant_headers(), config.secrets
                )
                _check_gated(tools, config, server.name)
                warnings += [
                    f"trusted_output has '{name[:128]}', which the server lacks. Check its spelling."
                    for name in unlisted(config.trusted_names, tools, server.name)
                ]
                warnings += [*skipped, *await uncovered(tools, config.locks)]
                writes.append(await self._store.listings.writing(server.id, tools))
        except ToolError as error:
            raise UpstreamError(Redactor(config.secrets).text(error.message)) from None
        cached = {"tools_cached": len(tools or ()), "tools_cache_at": None if tools is None else now_ms()}
        server = replace(
            server,
            config={**config.public(), **cached},
            sealed=await self._store.vault.seal(server.id, jsonio.dump_bytes(raw)),
        )
        return config.applied_to(server), writes, warnings

    async def _with_sign_in(self, raw: JsonObject, config: ServerConfig) -> JsonObject:
        """The config, with a way for users to connect: if none is named, OAuth or else a token."""
        if raw.get("config"):
            raise InvalidRequest("config: with auth_mode per_user, each user gives their own. Leave it out.")
        if not config.connectable:
            raise InvalidRequest("oauth.client_id: is required. Create an OAuth app with this vendor first.")
        named = "oauth" in raw or "fields" in raw
        # The catalog's word is taken, unless the admin has named endpoints that the guard must judge.
        known = config.catalog_slug and not (config.oauth and config.oauth.token_url)
        if known or (named and config.oauth is None):
            return raw
        try:
            metadata = await discover(self._services, config)
        except NoOAuth:
            if named:
                raise
            return {**raw, "fields": [_TOKEN_FIELD]}
        if not metadata.registration_url and not (config.oauth and config.oauth.client_id):
            raise InvalidRequest(
                "oauth.client_id: is required, since this server does not register clients itself. "
                "Or give fields, to ask users for a key."
            )
        return {"oauth": {}, **raw}


def _check_gated(tools: Sequence[JsonObject], config: ServerConfig, server_name: str) -> None:
    # Refused, since a typo would leave the real tool ungated.
    for name in unlisted(config.gated_names, tools, server_name):
        raise InvalidRequest(f"requires_approval: the server has no tool '{name[:128]}'. Check its spelling.")


def _unchecked(config: ServerConfig) -> Iterator[str]:
    unknown = "cannot be checked until a user connects"
    if config.gated_names:
        yield f"requires_approval {unknown}. If their tools lack one of its names, all of them need approval."
    if config.locks.fields:
        yield f"lock_input_fields {unknown}. A nested field is filled in only if a lock names its path."
