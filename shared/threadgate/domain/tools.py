"""A registered tool."""

from typing import Literal, TypeAlias

from msgspec import Struct, field

from threadgate.domain.confidential import Confidential
from threadgate.domain.jsonio import JsonObject

AuthMode: TypeAlias = Literal["tenant", "per_user"]
"""Whose credential a call carries: the operator's, or the end user's own."""

Gate: TypeAlias = bool | Literal["after_untrusted"]
"""Whether a call waits for a person: never, always, or once its thread holds untrusted content."""
Approver: TypeAlias = Literal["anyone", "operator"]
RateScope: TypeAlias = Literal["tool", "end_user"]

HTTP_CALL = "qlaud-builtin/http-call"
PIPELINE = "threadgate/http-pipeline"
WEBHOOK = "threadgate/webhook"
MCP = "threadgate/mcp"
"""The provider of an MCP server, which is stored as a tool is. Each of its tools is a copy of that
record, with a name, description and schema of its own."""


class Tool(Confidential, Struct, frozen=True):
    id: str
    name: str
    description: str
    provider: str
    input_schema: JsonObject
    config: JsonObject = field(default_factory=dict)
    """The config with its secrets taken out, fit for any read route."""
    sealed: bytes | None = None
    """The whole config, encrypted; None when it holds no secret."""
    rate_limit_per_minute: int | None = None
    requires_approval: Gate = False
    created_at: int = 0
    updated_at: int = 0
    revision: int = 1
    makes_references: bool = False
    """Whether a call can store its result, which the model then needs a tool to read."""
    auth_mode: AuthMode = "tenant"
    approver: Approver = "anyone"
    trusted_output: bool = False
    """No third party can write any of what it returns."""
    rate_limit_scope: RateScope = "tool"

    @property
    def per_user(self) -> bool:
        return self.auth_mode == "per_user"
