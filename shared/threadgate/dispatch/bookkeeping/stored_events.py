"""Events as plain JSON, which is how a receipt and a turn's log hold them."""

from typing import Any

from threadgate.domain import errors, events
from threadgate.domain.errors import ThreadgateError, UpstreamError
from threadgate.domain.events import PIECES, Done, Failed
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Usage

JOINABLE = {"text_delta": "text", "thinking_delta": "thinking", "input_json_delta": "partial_json"}
"""The deltas of which two in a row mean the same as one, each with the field that has its text."""
JOIN_UP_TO = 4096

_PENDING = ("pending_approvals", "pending_tool_calls")


def delta_event(index: int, kind: str, text: str) -> JsonObject:
    return {"type": "content_block_delta", "index": index, "delta": {"type": kind, JOINABLE[kind]: text}}


def dump(value: Any) -> JsonObject:
    """An event, with the name of its class as `kind`."""
    if isinstance(value, dict):
        return {"kind": "model", "event": {name: part for name, part in value.items() if name != PIECES}}
    plain = events.plain(value)
    if isinstance(value, Failed):
        error = value.error
        status = error.status if isinstance(error, UpstreamError) else None
        plain["error"] = {"kind": _kind_of(error), "message": error.message, "status": status}
    elif isinstance(value, Done):
        plain["usage"] = [getattr(value.usage, name) for name in Usage.__match_args__]
        plain |= {name: [*map(dump, plain[name])] for name in _PENDING}
    return {"kind": type(value).__name__, **plain}


def load(stored: JsonObject) -> Any:
    plain = dict(stored)
    kind = plain.pop("kind")
    if kind == "model":
        return plain["event"]
    if kind == "Failed":
        plain["error"] = _error(**plain["error"])
    elif kind == "Done":
        plain["usage"] = Usage(*plain["usage"])
        plain |= {name: [*map(load, plain.get(name, ()))] for name in _PENDING}
    return getattr(events, kind)(**plain)


def _kind_of(error: ThreadgateError) -> str:
    """The nearest class that `_error` can make again, so that the error keeps its status."""
    kinds = (cls for cls in type(error).__mro__ if cls is not errors.ToolError)
    return next(cls.__name__ for cls in kinds if cls.__module__ == errors.__name__)


def _error(kind: str, message: str, status: int | None) -> ThreadgateError:
    cls = getattr(errors, kind, UpstreamError)
    error: ThreadgateError = (
        UpstreamError(message, status) if issubclass(cls, UpstreamError) else cls(message)
    )
    return error
