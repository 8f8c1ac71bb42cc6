"""Tools, their calls and their credentials."""

from typing import Annotated, Any, Literal, NotRequired

from typing_extensions import TypedDict

from threadgate.api.replies.common import Ok, Time, fields_of
from threadgate.domain.errors import ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import Approver, AuthMode, Gate, RateScope
from threadgate.tools.calling.approval import Verdict


class ToolDefinition(TypedDict):
    object: Literal["tool"]
    name: str
    description: str
    provider: str
    input_schema: JsonObject
    config: JsonObject
    has_secrets: bool
    rate_limit_per_minute: int | None
    rate_limit_scope: RateScope
    requires_approval: Gate
    approver: Approver
    trusted_output: bool
    auth_mode: AuthMode
    created_at: Time
    updated_at: Time


class Tool(ToolDefinition):
    """A webhook also has each field of its `config` beside `name`."""

    id: str


class SavedTool(ToolDefinition):
    """`secret` is a webhook's new one, shown only here. A dry run of a new tool has no `id`."""

    id: str | None
    warnings: list[str]
    secret: NotRequired[str]
    changed: NotRequired[bool]
    changes: NotRequired[list[str]]
    dry_run: NotRequired[Literal[True]]


class Call(TypedDict):
    invocation_id: str
    ok: bool
    error_code: ToolErrorCode | None
    error_message: str | None
    llm_message: str | None
    latency_ms: int
    dry_run: bool
    request: JsonObject | None
    status: int | None


class TestResult(Call):
    locked_fields: list[str]
    attempted: JsonObject
    dropped: JsonObject
    trace: list[JsonObject]
    output: Any


class Invocation(Call):
    """A part over 4 KB is cut to a string."""

    locked_fields: list[str] | str
    attempted: JsonObject | str
    dropped: NotRequired[JsonObject | str]
    trace: list[JsonObject] | str
    response: str | None
    finished: NotRequired[bool]
    tool_id: str
    tool_name: str
    thread_id: str | None
    request_id: str | None
    tool_use_id: str | None
    end_user_id: str | None
    approval: NotRequired[Annotated[JsonObject, fields_of(Verdict)] | None]
    created_at: Time


class Builtin(TypedDict):
    provider: str
    display_name: str
    description: str
    provider_brand: str
    input_schema: JsonObject
    config_schema: JsonObject


class Credential(TypedDict):
    name: str
    object: Literal["credential"]
    type: str
    created_at: Time
    updated_at: Time


class SavedCredential(Credential):
    warnings: list[str]


class DeletedCredential(Ok):
    name: str
    object: Literal["credential"]
    deleted: Literal[True]
