"""What a caller asks of a turn."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct, field

from threadgate.domain.agents import AgentUse
from threadgate.domain.identity import ApiKey
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Content, Thread
from threadgate.tools.toolbox import Mode

OLDER_TOKENS = 32_000


class Spec(Struct, frozen=True):
    """How a turn is to run. It is plain JSON, and is stored while the turn is paused."""

    models: Sequence[str]
    """The first, and then its fallbacks."""
    max_tokens: int
    max_iterations: int
    tools_mode: Mode
    tool_ids: Sequence[str] = ()
    """Or names."""
    client_tools: Sequence[JsonObject] = ()
    tool_choice: JsonObject | None = None
    system: Content | None = None
    options: JsonObject = field(default_factory=dict)
    provider_tools: Sequence[JsonObject] = ()
    client_tool_mode: Literal["wait", "pause"] = "wait"
    older_tokens: int | None = OLDER_TOKENS
    """The most that the rows before the window may have without a summary. With None, they are not shown."""
    summary_model: str | None = None
    agent: AgentUse | None = None


class Ask(Struct, frozen=True):
    content: Content | None
    """None sends that of the replaced row again."""
    spec: Spec
    replace_from_seq: int | None = None


class Decision(Struct, frozen=True):
    tool_use_id: str
    approve: bool


class Posted(Struct, frozen=True):
    """The result of a client tool's call, for which a turn has paused."""

    tool_use_id: str
    result: JsonObject


class Repeatable(Struct, frozen=True):
    key: str
    fingerprint: str
    """Of the request, to tell a repeat from a key that is used again by mistake."""


class TurnRequest(Struct, frozen=True):
    thread: Thread
    """As it was when the request came. Another turn may have added to it since."""
    key: ApiKey
    has_wallet: bool
    request_id: str
    base_url: str
    action: Ask | Decision | Posted
    streamed: bool
    repeatable: Repeatable | None = None
    deadline: float | None = None
    """The epoch second by which the turn must be stored and over."""
    interrupt_at: int | None = None
    """When the request came, in epoch milliseconds, if it is to cancel a turn that is running."""
