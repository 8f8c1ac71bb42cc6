"""What a turn tells its reader. SSE and the JSON reply are two readings of one sequence.

Receipts and logs store these by their class and field names, so those are part of the storage format.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import asdict

from threadgate.domain.errors import ThreadgateError, ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Usage

ModelEvent: TypeAlias = JsonObject
"""An event of Anthropic's Messages stream."""

PIECES = "threadgate.pieces"
"""On a text delta that stands for several: a tuple of their texts. No JSON from an upstream is a tuple."""

WARNINGS = "threadgate.warnings"
"""On `message_start`, until the turn loop takes it off: what was dropped or changed for the model."""


class Started(Struct, frozen=True):
    """The model has begun and the user's row is stored. Always first, unless the turn is refused."""

    assistant_seq: int
    replayed: bool = False


class IterationStarted(Struct, frozen=True):
    iteration: int
    request_id: str


class ToolStarted(Struct, frozen=True):
    tool_use_id: str
    name: str
    input: JsonObject
    iteration: int


class ToolFinished(Struct, frozen=True):
    tool_use_id: str
    name: str
    is_error: bool
    output: Any
    error_code: ToolErrorCode | None
    iteration: int


class ApprovalRequired(Struct, frozen=True):
    tool_use_id: str
    name: str
    input: JsonObject
    approver: Literal["operator"] | None = None
    untrusted_source: JsonObject | None = None


class ResultRequired(Struct, frozen=True):
    """A call of a client tool, for which the turn has paused."""

    tool_use_id: str
    name: str
    input: JsonObject


class Failed(Struct, frozen=True):
    """Before `Started` it means that the thread is unchanged. `Done` follows."""

    error: ThreadgateError
    iteration: int


class Done(Struct, frozen=True):
    thread_id: str
    seq: int
    message: JsonObject
    """The last model message."""
    usage: Usage
    cost_micros: int
    iterations: int
    hit_max_iterations: bool
    incomplete: bool
    cancelled: bool
    pending_approvals: Sequence[ApprovalRequired]
    warnings: Sequence[str] = ()
    pending_tool_calls: Sequence[ResultRequired] = ()
    provider_uses: dict[str, int] = {}
    """How often providers used their own tools, as Anthropic's `server_tool_use` names the counts."""


Event: TypeAlias = (
    ModelEvent
    | Started
    | IterationStarted
    | ToolStarted
    | ToolFinished
    | ApprovalRequired
    | ResultRequired
    | Failed
    | Done
)


def plain(event: Struct) -> JsonObject:
    """Its fields. An approval has only those that apply, so that an ordinary one reads as it always did."""
    fields = asdict(event)
    if isinstance(event, ApprovalRequired):
        return {name: value for name, value in fields.items() if value is not None}
    return fields
