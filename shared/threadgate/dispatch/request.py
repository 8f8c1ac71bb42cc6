"""What a caller asks of a turn."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Literal

from msgspec import Struct, field

from threadgate.domain.agents import AgentUse
from threadgate.domain.events import Event
from threadgate.domain.identity import ApiKey
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Content, Row, Thread
from threadgate.storage.table.interface import Write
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
    label: str | None = None


class Sequel(Struct, frozen=True):
    """All that another API can send in one request: answers to the calls that are open, and then rows."""

    spec: Spec
    rows: Sequence[Row] = ()
    results: Mapping[str, JsonObject] = {}
    """`tool_result` blocks, by the id of a client tool's call."""
    verdicts: Mapping[str, bool] = {}
    after_seq: int | None = None
    """The turn is refused unless the thread ends there."""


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


class Moment(Struct, frozen=True):
    """How far a turn has come, when it is about to be saved."""

    turn: str
    """What its log is named by."""
    rows: Sequence[Row]
    """All that it has added."""
    assistant_seq: int
    sends_calls: bool
    """The gateway's tools may be called next."""
    ending: Sequence[Event]
    ready: Sequence[JsonObject]
    """If it ends to wait for some of a message's calls, the results of the others."""


class TurnRequest(Struct, frozen=True):
    thread: Thread
    """As it was when the request came. Another turn may have added to it since."""
    key: ApiKey
    has_wallet: bool
    request_id: str
    base_url: str
    action: Ask | Sequel | Decision | Posted
    streamed: bool
    repeatable: Repeatable | None = None
    deadline: float | None = None
    """The epoch second by which the turn must be stored and over."""
    interrupt_at: int | None = None
    """When the request came, in epoch milliseconds, if it is to cancel a turn that is running."""
    on_save: Callable[[Moment], Awaitable[Sequence[Write]]] | None = None
    """What it gives goes in with each of the turn's writes."""
    in_background: bool = False
    """It is stored before its model is called, and its events are logged from the first."""
