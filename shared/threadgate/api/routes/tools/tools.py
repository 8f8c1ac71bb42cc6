"""/v1/tools"""

from collections.abc import Sequence
from typing import Annotated, cast

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StrictBool,
)

from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import tools as replies
from threadgate.api.replies.common import Deleted, Listed
from threadgate.api.requests import unknown
from threadgate.api.requests.fields import (
    Body,
    Count,
    EndUserId,
    PageQuery,
    ToolName,
    Unchecked,
    also,
    said_as,
)
from threadgate.api.responses import Created, Json, list_response
from threadgate.domain.errors import InvalidRequest, ToolError
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, WEBHOOK, Approver, AuthMode, Gate, RateScope, Tool
from threadgate.tools.calling.action import Context
from threadgate.tools.calling.approval import Approval
from threadgate.tools.discovery.reach import Reach
from threadgate.tools.kinds.webhook import action as webhook
from threadgate.tools.registry.definitions import Saved
from threadgate.tools.registry.tools import INTERNAL_TOOLS

_WEBHOOK_FIELDS = {
    "webhook_url": ("string", "Makes it a webhook. The fields below are a webhook's."),
    "protocol": ("string", "`qlaud`, `standard` or `smartalex`."),
    "auth_scheme": ("string", "`none`, `bearer` or `custom_header`."),
    "auth_token": ("string", "Never shown again."),
    "auth_header_name": ("string", "For `custom_header`."),
    "user_agent": ("string", "In place of the gateway's own."),
    "lock_input_fields": ("array object", "The inputs that the thread fills in."),
    "timeout_ms": ("integer", "For a whole call, with its retries."),
    "response_max_bytes": ("integer", "Where a result is cut."),
}
_IN_CONFIG = ("url", "method", "headers", "body_template", "secrets", "timeout_ms", "response_max_bytes")
_READ_ONLY = ("id", "object", "has_secrets", "created_at", "updated_at", "warnings")
"""So that a tool can be sent back as it was read."""


class NewTool(Body):
    model_config = ConfigDict(extra="allow", json_schema_extra=also(_WEBHOOK_FIELDS))

    name: ToolName
    provider: Annotated[str, Field(max_length=256)] | None = Field(
        None, description="One from `GET /v1/builtins`, or `threadgate/http-pipeline`."
    )
    config: JsonObject = Field(default_factory=dict, description="The provider's settings.")
    description: str = Field("", description="For the model.")
    input_schema: JsonObject | None = Field(None, description="A JSON Schema of type object.")
    rate_limit_per_minute: Annotated[Count, Field(le=10**9)] | None = None
    rate_limit_scope: RateScope = Field("tool", description="One count for all calls, or one for each user.")
    requires_approval: Annotated[Gate, said_as('must be true, false or "after_untrusted"')] = Field(
        False, description="Each call waits for a person, or each once the thread has untrusted content."
    )
    approver: Approver = Field("anyone", description="With `operator`, no bound key or token may decide.")
    trusted_output: StrictBool = Field(False, description="No third party can write what it returns.")
    auth_mode: AuthMode = Field("tenant", description="Whose credential a call carries.")

    def kind_and_config(self) -> tuple[str, JsonObject]:
        beside = {name: value for name, value in (self.model_extra or {}).items() if name in webhook.FIELDS}
        if self.provider == WEBHOOK or (self.provider is None and "webhook_url" in beside):
            if twice := [name for name, value in beside.items() if self.config.get(name, value) != value]:
                raise InvalidRequest(f"{twice[0]}: is also in config, with another value. Keep one.")
            return WEBHOOK, {**self.config, **beside}
        if self.provider is None:
            raise InvalidRequest("provider: is required, unless webhook_url is given for a webhook tool.")
        if "webhook_url" in beside:
            raise InvalidRequest("webhook_url: cannot go with this provider. Send one or the other.")
        # Ignoring this like any unknown field would leave the tool less safe than it looks.
        if beside.get("lock_input_fields"):
            raise InvalidRequest("lock_input_fields: belongs inside config, as a string that holds JSON.")
        return self.provider, self.config

    def warnings(self, provider: str) -> list[str]:
        """Of the fields that are not read. Raises for one that was meant to limit the tool."""
        read = (*_READ_ONLY, *(webhook.FIELDS if provider == WEBHOOK else ["lock_input_fields"]))
        others = {name: value for name, value in (self.model_extra or {}).items() if name not in read}
        unknown.refuse_near_misses(others, unknown.OF_TOOLS)
        unknown.refuse_misplaced(self.config, self.config)
        misplaced = [name for name in others if name in _IN_CONFIG and provider != WEBHOOK]
        return [
            *(f"{name} is not used here. It belongs inside config." for name in misplaced),
            *unknown.warnings_of([name for name in others if name not in misplaced], NewTool.model_fields),
        ]


class SaveQuery(BaseModel):
    """An empty `dry_run` is refused, where reading it as left out would store the tool."""

    dry_run: bool = Field(False, description="Check it, and store nothing.")


class ConfigChange(Unchecked):
    """The fields to change, bare or wrapped in `config`."""

    @property
    def fields(self) -> JsonObject:
        wrapped = self.root.get("config")
        return wrapped if isinstance(wrapped, dict) else self.root


class TestFire(Body):
    input: JsonObject = Field(default_factory=dict, description="What a model would send.")
    end_user_id: EndUserId | None = Field(None, description="As on a thread.")
    metadata: JsonObject = Field(default_factory=dict, description="As on a thread.")
    dry_run: bool = Field(False, description="Stop before sending.")
    tool: Annotated[str, Field(max_length=256)] | None = Field(
        None, description="Which of an MCP server's tools."
    )


async def register_tool(
    caller: Caller[NewTool, SaveQuery],
) -> Created[replies.SavedTool] | Json[replies.SavedTool]:
    """Register a tool. A dry run answers 200."""
    shown = await _save(caller, None)
    if "dry_run" in shown:
        return Json(shown)
    return Created(shown)


async def replace_tool(caller: Caller[NewTool, SaveQuery]) -> Json[replies.SavedTool]:
    """Replace a tool's whole definition."""
    return Json(await _save(caller, caller.path_id))


async def _save(caller: Caller[NewTool, SaveQuery], replacing: str | None) -> replies.SavedTool:
    dry_run = caller.query().dry_run
    body = await caller.body()
    provider, config = body.kind_and_config()
    warnings = body.warnings(provider)
    saved = await caller.gateway.registry.register(
        replacing=replacing,
        dry_run=dry_run,
        name=body.name,
        description=body.description,
        provider=provider,
        input_schema=body.input_schema,
        config=config,
        rate_limit_per_minute=body.rate_limit_per_minute,
        requires_approval=body.requires_approval,
        auth_mode=body.auth_mode,
        approver=body.approver,
        trusted_output=body.trusted_output,
        rate_limit_scope=body.rate_limit_scope,
    )
    shown = _show_saved(saved, warnings)
    if replacing:
        shown |= {"changed": bool(saved.changes), "changes": [*saved.changes]}
    if dry_run:
        shown |= {"id": replacing, "dry_run": True}
        shown.pop("secret", None)
    return shown


async def list_tools(caller: Caller[NoBody, PageQuery]) -> Json[Listed[replies.Tool]]:
    """List tools."""
    query = caller.query()
    return list_response(await caller.store.tools.list(query.limit, query.cursor), _show)


async def get_tool(caller: Caller) -> Json[replies.Tool]:
    """Read a tool, without its secrets."""
    return Json(_show(await caller.gateway.registry.get(caller.path_id)))


async def change_tool_config(caller: Caller[ConfigChange]) -> Json[replies.SavedTool]:
    """Change part of a tool's config."""
    body = await caller.body()
    tool = await caller.gateway.registry.get(caller.path_id)
    shown: JsonObject = {**_show(tool)}
    changes = {name: value for name, value in body.fields.items() if value != tool.config.get(name)}
    beside = {k: v for k, v in body.root.items() if k not in ("config", *body.fields) and v != shown.get(k)}
    unknown.refuse_misplaced(changes, tool.config | changes)
    for name in (name for name in beside if unknown.meant(name, unknown.OF_TOOLS)):
        raise InvalidRequest(f"{name[:64]}: is outside config. Change it with PUT /v1/tools/:id.")
    saved = await caller.gateway.registry.patch_config(tool.id, body.fields)
    return Json(_show_saved(saved, [*unknown.warnings_of(beside, ["config"])]))


async def rotate_tool_secret(caller: Caller) -> Json[replies.SavedTool]:
    """Give a webhook a new signing secret."""
    return Json(_show_saved(await caller.gateway.registry.rotate_secret(caller.path_id)))


async def delete_tool(caller: Caller) -> Json[Deleted]:
    """Delete a tool."""
    tool = await caller.gateway.registry.get(caller.path_id)
    await caller.gateway.registry.delete(tool)
    return Json({"id": tool.id, "object": "tool", "deleted": True, "ok": True})


async def test_tool(caller: Caller[TestFire]) -> Json[replies.TestResult]:
    """Call a tool as a model would. A call that fails is a 200 too."""
    tool = await caller.store.tools.get(caller.path_id)
    body = await caller.body()
    context = Context(
        EndUser(body.end_user_id, body.metadata),
        request_id=caller.request_id,
        dry_run=body.dry_run,
        approval=Approval(),
        base_url=caller.base_url,
    )
    if tool.provider == MCP:
        tool = await _server_tool(caller, tool, body.tool, context.end_user)
    invocation = await caller.gateway.runner.call(tool, body.input, context)
    return Json(cast(replies.TestResult, {**invocation.summary(), "output": invocation.output}))


async def list_invocations(caller: Caller[NoBody, PageQuery]) -> Json[Listed[replies.Invocation]]:
    """List a tool's calls, newest first."""
    connectors = caller.gateway.registry.mcp_catalog.connectors.values()
    unregistered = {tool.id: tool for tool in (*INTERNAL_TOOLS, *(each.server for each in connectors))}
    tool = unregistered.get(caller.path_id) or await caller.store.tools.get(caller.path_id)
    query = caller.query()
    page = await caller.store.invocations.list(tool.id, query.limit, query.cursor)
    return list_response(page, lambda entry: cast(replies.Invocation, entry))


async def _server_tool(caller: Caller, server: Tool, name: str | None, end_user: EndUser) -> Tool:
    if name is None:
        raise InvalidRequest("tool: is required for an MCP server. Name one of its tools.")
    reach = await Reach.of(caller.gateway.registry.directory, end_user)
    if not reach.is_ready(server):
        raise InvalidRequest("end_user_id: must be a user who has connected this server.")
    try:
        return await reach.tool(f"{server.name}/{name.removeprefix(f'{server.name}/')}")
    except ToolError:
        raise InvalidRequest(
            "tool: the server has no tool of that name. If it is new, refresh the server."
        ) from None


def _show_saved(saved: Saved, warnings: Sequence[str] = ()) -> replies.SavedTool:
    shown = cast(replies.SavedTool, _show(saved.tool))
    shown["warnings"] = [*warnings, *saved.warnings]
    if saved.secret:
        shown["secret"] = saved.secret
    return shown


def _show(tool: Tool) -> replies.Tool:
    shown: replies.Tool = {
        "id": tool.id,
        "object": "tool",
        "name": tool.name,
        "description": tool.description,
        "provider": tool.provider,
        "input_schema": tool.input_schema,
        "config": tool.config,
        "has_secrets": tool.sealed is not None,
        "rate_limit_per_minute": tool.rate_limit_per_minute,
        "rate_limit_scope": tool.rate_limit_scope,
        "requires_approval": tool.requires_approval,
        "approver": tool.approver,
        "trusted_output": tool.trusted_output,
        "auth_mode": tool.auth_mode,
        "created_at": tool.created_at,
        "updated_at": tool.updated_at,
    }
    return cast(replies.Tool, {**shown, **tool.config}) if tool.provider == WEBHOOK else shown


ROUTES = [
    route("tools", "POST", "/v1/tools", register_tool, admin=True),
    route("tools", "GET", "/v1/tools", list_tools, admin=True),
    route("tools", "GET", "/v1/tools/{id}", get_tool, admin=True),
    route("tools", "PUT", "/v1/tools/{id}", replace_tool, admin=True),
    route("tools", "DELETE", "/v1/tools/{id}", delete_tool, admin=True),
    route("tools", "PATCH", "/v1/tools/{id}/config", change_tool_config, admin=True),
    route("tools", "POST", "/v1/tools/{id}/rotate-secret", rotate_tool_secret, admin=True),
    route("tools", "GET", "/v1/tools/{id}/invocations", list_invocations, admin=True),
    route("dispatch", "POST", "/v1/tools/{id}/test", test_tool, admin=True),
]
