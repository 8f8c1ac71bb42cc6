"""What a kind of tool supplies, and what it is given. Everything else is the runner's."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from typing import Protocol, TypeAlias

from msgspec import Struct, field

from threadgate.domain.confidential import Confidential
from threadgate.domain.errors import ToolError, ToolErrorCode
from threadgate.domain.identity import EndUser
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Source
from threadgate.domain.tools import Tool
from threadgate.net.client import Patience
from threadgate.net.reply import Reply
from threadgate.templating.placeholders import Path
from threadgate.templating.redaction import Redactor
from threadgate.templating.request import RenderedRequest
from threadgate.tools.calling.approval import Approval
from threadgate.tools.calling.services import Services
from threadgate.tools.inputs.locks import Locks

TRUNCATED = "\n[…truncated…]"


class DryRun(Exception):
    """Ends a dry run at its first request."""


async def _nothing_untrusted() -> Source | None:
    return None


class Context(Struct, frozen=True):
    """Whom a call is for, and where it comes from. A test fire has no thread."""

    end_user: EndUser
    thread_id: str | None = None
    request_id: str | None = None
    tool_use_id: str | None = None
    dry_run: bool = False
    approval: Approval | None = None
    on_start: Callable[[], None] = lambda: None
    """Called once the call is known to need no approval, before anything is sent."""
    base_url: str = ""
    """The gateway's public URL, for links."""
    untrusted: Callable[[], Awaitable[Source | None]] = _nothing_untrusted
    """What makes an `after_untrusted` tool wait. It is the same for all the calls of one message."""
    on_untrusted: Callable[[str], None] = lambda name: None
    """Is given a tool's name, when a third party may have written what that tool returns."""


class Call(Confidential, Struct):
    """One invocation. Its requests go through `send`, which keeps the last for the log."""

    id: str
    tool: Tool
    context: Context
    services: Services
    args: JsonObject
    """Locked and validated."""
    locked: Sequence[str]
    redactor: Redactor
    log_ahead: Callable[["Call"], Awaitable[None]]
    request: RenderedRequest | None = None
    reply: Reply | None = None
    trace: list[JsonObject] = field(default_factory=list)
    """A small note on each thing that was tried, for the log."""

    def conceal(self, secrets: Iterable[str]) -> None:
        """Redact these too. They are not in the config: a credential, say, or a token just issued."""
        self.redactor = self.redactor.including(secrets)

    async def begin(self, request: RenderedRequest) -> None:
        """To be awaited before any request is sent."""
        is_first = self.request is None
        self.request, self.reply = request, None
        if self.context.dry_run:
            raise DryRun
        if is_first:
            await self.log_ahead(self)

    async def send(
        self,
        request: RenderedRequest,
        *,
        timeout: float,
        max_bytes: int,
        spent: float = 0,
        patience: Patience | None = None,
    ) -> Reply:
        await self.begin(request)
        self.reply = await self.services.client.send(
            request.method,
            request.url,
            request.headers,
            request.body,
            timeout=timeout,
            max_bytes=max_bytes,
            spent=spent,
            patience=patience,
        )
        return self.reply


class Output(Confidential, Struct, frozen=True):
    """What an endpoint said, before it is redacted and capped."""

    text: str
    truncated: bool = False
    literal: bool = False
    """It is a string, even if it reads as JSON."""
    marker: str = TRUNCATED
    """What it ends in when it is cut."""


class EndpointError(ToolError):
    """A failure that comes with the endpoint's own words.

    The model is shown those too, unless there is an `llm_message` for it.
    """

    def __init__(
        self, code: ToolErrorCode, message: str, output: Output, llm_message: str | None = None
    ) -> None:
        super().__init__(code, message, llm_message)
        self.output = output
        self.quoted_to_model = llm_message is None


class Action(Protocol):
    """A tool's config, parsed."""

    locks: Locks
    secrets: Sequence[str]
    """If there are any, the config is sealed."""
    redactor: Redactor
    max_output_bytes: int
    makes_references: bool

    @property
    def named_inputs(self) -> Collection[Path]:
        """Those that its templates read. They are kept, even if the schema does not declare them."""

    def public_config(self) -> JsonObject:
        """The config without its secrets."""

    async def review(self, input_schema: JsonObject, services: Services) -> list[str]:
        """Checks made at registration: raises for a fault, and returns warnings."""

    async def execute(self, call: Call) -> Output:
        """Raises ToolError, or EndpointError when the endpoint answered with a failure."""


Kind: TypeAlias = Callable[[JsonObject], Action]
"""Parses a config, or raises InvalidRequest."""
