"""Registering tools, changing them, and choosing those of a turn."""

from collections.abc import Callable

from msgspec.structs import replace

from threadgate.domain import heavy, jsonio
from threadgate.domain.errors import Conflict, InvalidRequest, NotFound
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, WEBHOOK, Approver, AuthMode, Gate, RateScope, Tool
from threadgate.storage.records.tools.tools import MAX_TOOL_BYTES
from threadgate.storage.store import Store
from threadgate.templating.redaction import REDACTED
from threadgate.tools.calling.action import Action
from threadgate.tools.calling.services import Services
from threadgate.tools.config.common import check_limits
from threadgate.tools.config.stringified import object_field
from threadgate.tools.inputs.checks import checked, coverage
from threadgate.tools.kinds.builtins import BUILTINS
from threadgate.tools.kinds.builtins.builtin import Configured
from threadgate.tools.kinds.internal.meta_tools import META_TOOLS
from threadgate.tools.kinds.internal.read_result import READ_RESULT
from threadgate.tools.kinds.table import KINDS, action_of
from threadgate.tools.kinds.webhook import action as webhook
from threadgate.tools.registry.definitions import Saved, Saver
from threadgate.tools.registry.directory import Directory
from threadgate.tools.registry.mcp_catalog import McpCatalog
from threadgate.tools.registry.mcp_servers import Servers

INTERNAL_TOOLS = (*META_TOOLS, READ_RESULT)
RESERVED_NAMES = {tool.name for tool in INTERNAL_TOOLS}
_SHORT_CONFIG_BYTES = 8 * 1024


class Registry:
    def __init__(self, store: Store, services: Services) -> None:
        self._store = store
        self._services = services
        self.mcp_catalog = McpCatalog(services.env)
        self.servers = Servers(store, services, self.mcp_catalog)
        self.directory = Directory(store, services, self.mcp_catalog)

    async def register(
        self,
        *,
        replacing: str | None = None,
        dry_run: bool = False,
        name: str,
        description: str,
        provider: str,
        input_schema: JsonObject | None,
        config: JsonObject,
        rate_limit_per_minute: int | None,
        requires_approval: Gate,
        auth_mode: AuthMode,
        approver: Approver,
        trusted_output: bool,
        rate_limit_scope: RateScope,
    ) -> Saved:
        if provider not in KINDS:
            raise InvalidRequest(f"provider: '{provider}' is not known. Use one of: {', '.join(KINDS)}.")
        if name in RESERVED_NAMES:
            raise InvalidRequest(f"name: '{name}' is reserved for the gateway. Choose another.")
        if builtin := BUILTINS.get(provider):
            description = description or builtin.description
            input_schema = input_schema or builtin.input_schema
        now = now_ms()
        draft = Tool(
            id=new_sorted_id("tool"),
            name=name,
            description=description,
            provider=provider,
            input_schema=await checked(input_schema),
            config={},
            sealed=None,
            rate_limit_per_minute=rate_limit_per_minute,
            requires_approval=requires_approval,
            created_at=now,
            updated_at=now,
            auth_mode=auth_mode,
            approver=approver,
            trusted_output=trusted_output,
            rate_limit_scope=rate_limit_scope,
        )
        check_limits(draft)
        saver = Saver(self._store, self._configure, dry_run)
        return await (saver.replace(replacing, draft, config) if replacing else saver.add(draft, config))

    async def patch_config(self, tool_id: str, changes: JsonObject) -> Saved:
        def patch(tool: Tool, config: JsonObject) -> tuple[JsonObject, None]:
            if tool.provider == WEBHOOK:
                webhook.check_settable(changes, config)
            return _merged(config, tool.config, changes), None

        return await self._change(tool_id, patch)

    async def rotate_secret(self, tool_id: str) -> Saved:
        def rotate(tool: Tool, config: JsonObject) -> tuple[JsonObject, str]:
            if tool.provider != WEBHOOK:
                raise InvalidRequest(
                    "Only a webhook tool has a signing secret. Change others with PATCH /v1/tools/:id/config."
                )
            return webhook.with_new_secret(config)

        return await self._change(tool_id, rotate)

    async def get(self, tool_id: str) -> Tool:
        tool = await self._store.tools.get(tool_id)
        if tool.provider == MCP:
            raise NotFound("That is the id of an MCP server. Its routes are under /v1/mcp-servers.")
        return tool

    async def delete(self, tool: Tool) -> None:
        """A tool or a server. Its users' credentials go first, so that a failed delete can be repeated."""
        if tool.per_user:
            await self._store.connections.delete_all(tool.id)
        await self._store.tools.delete(tool, self._store.listings.removal(tool.id))

    async def names(self) -> set[str]:
        """Of every tool that a model may be offered."""
        snapshot = await self.directory.snapshot()
        served = [tool.name for tool in await self.directory.attached(snapshot.servers)]
        return {*RESERVED_NAMES, *snapshot.tools.tools, *served}

    async def action(self, tool: Tool) -> Action:
        return await _parsed(tool, await self._store.tools.whole_config(tool))

    async def _change(
        self, tool_id: str, edit: Callable[[Tool, JsonObject], tuple[JsonObject, str | None]]
    ) -> Saved:
        for _ in range(20):
            old = await self.get(tool_id)
            revised = replace(old, updated_at=now_ms(), revision=old.revision + 1)
            saved = await self._configure(revised, *edit(old, await self._store.tools.whole_config(old)))
            if await self._store.tools.replace(saved.tool):
                return saved
        raise Conflict("The tool is being changed by other requests. Try again.")

    async def _configure(self, tool: Tool, config: JsonObject, secret: str | None) -> Saved:
        # Refused before the work of parsing it, which grows with its size.
        if len(jsonio.dump_bytes(config)) > MAX_TOOL_BYTES:
            raise InvalidRequest(f"config: is over {MAX_TOOL_BYTES // 1024} KiB. Shorten it.")
        for name, value in config.items():
            if REDACTED in jsonio.as_text(value):
                raise InvalidRequest(
                    f"config.{name}: holds {REDACTED} from a read route. Put the real value back."
                )
        action = await _parsed(tool, config)
        if isinstance(action, Configured):
            tool = replace(tool, input_schema=action.fitted(tool.input_schema))
        warnings = await action.review(tool.input_schema, self._services)
        covered = await coverage(tool.input_schema, action.locks)
        warnings += [
            f"lock_input_fields has '{name}', which input_schema does not declare. Check its spelling."
            for name in action.locks.fields
            if name not in covered.declared
        ]
        warnings += [
            f"input_schema has '{name}' nested or spelled otherwise, where it is not locked. "
            f"Add '{path}' to lock_input_fields, unless it is the model's to choose."
            for name, path in covered.lookalikes
        ]
        sealed = await self._store.vault.seal(tool.id, jsonio.dump_bytes(config)) if action.secrets else None
        tool = replace(
            tool, config=action.public_config(), sealed=sealed, makes_references=action.makes_references
        )
        return Saved(tool, list(dict.fromkeys(warnings)), secret)


async def _parsed(tool: Tool, config: JsonObject) -> Action:
    return await heavy.run_if(len(jsonio.dump_bytes(config)) > _SHORT_CONFIG_BYTES, action_of, tool, config)


def _merged(config: JsonObject, public: JsonObject, changes: JsonObject) -> JsonObject:
    """Null removes a field or a secret. A field sent back just as it was read is left alone."""
    changes = {name: value for name, value in changes.items() if name not in public or value != public[name]}
    if changes.get("secrets") is not None:
        secrets = _without_nulls({**_secrets(config), **_secrets(changes)})
        # They keep the form that they came in, and the kind of tool says whether it takes that form.
        changes["secrets"] = jsonio.dumps(secrets) if isinstance(changes["secrets"], str) else secrets
    return _without_nulls({**config, **changes})


def _secrets(config: JsonObject) -> JsonObject:
    secrets = config.get("secrets")
    return secrets if isinstance(secrets, dict) else object_field(config, "secrets")


def _without_nulls(fields: JsonObject) -> JsonObject:
    return {name: value for name, value in fields.items() if value is not None}
