"""What a turn answers with. Much of it is relayed from the model, so no handler builds these whole."""

from typing import Annotated, Any, Literal, NotRequired, Union

from pydantic import Field
from typing_extensions import TypedDict

from threadgate.api.readers import EVENT_NAMES
from threadgate.api.replies.common import Error, hints_of
from threadgate.api.replies.threads import TurnTotals
from threadgate.domain.jsonio import JsonObject

HEADERS = {
    "x-qlaud-thread-id": "The thread.",
    "x-qlaud-assistant-seq": "The turn's first assistant row.",
    "idempotent-replayed": "`true` if this is the stored result of an earlier request.",
}
REJOINED_HEADERS = {name: said for name, said in HEADERS.items() if name.startswith("x-qlaud-")}
ERROR_HEADERS = {
    **HEADERS,
    "retry-after": "The seconds that the provider asked to wait.",
    "x-should-retry": "`false` if sending the turn again could repeat what it did, or it was cancelled.",
}


class Turn(TurnTotals):
    """The last model message, in Anthropic's shape, with the whole turn's totals."""

    id: str
    type: Literal["message"]
    role: Literal["assistant"]
    model: str
    content: list[JsonObject]
    stop_reason: str | None


class FailedTurn(Error, TurnTotals):
    """A turn that failed after part of it was stored."""


class ModelEvent(TypedDict):
    """An event of Anthropic's Messages stream, such as `content_block_delta` or `ping`, with its fields."""

    type: Annotated[str, Field(pattern="^[A-Za-z0-9_]+$")]


class ErrorEvent(TypedDict):
    type: Literal["qlaud.error"]
    message: str
    status: int
    iteration: NotRequired[int]


class DoneEvent(TurnTotals):
    type: Literal["qlaud.done"]


def events() -> Any:
    """The union of a stream's events. Those that are sent as they are come from the turn loop's classes."""
    typed_dict: Any = TypedDict
    own = [
        typed_dict(f"{kind.__name__}Event", {"type": Literal[name], **hints_of(kind)})
        for kind, name in EVENT_NAMES.items()
    ]
    return Union[ModelEvent, *own, ErrorEvent, DoneEvent]
