"""The record of one tool call: its result, and its entry in the log."""

from contextlib import suppress
from typing import Any

from msgspec import Struct, field
from msgspec.structs import asdict, replace

from threadgate.domain import capacity, heavy, jsonio
from threadgate.domain.errors import ToolError
from threadgate.domain.ids import new_sorted_id, now_ms
from threadgate.domain.jsonio import JsonObject
from threadgate.net.reply import Reply
from threadgate.templating.redaction import Redactor
from threadgate.templating.request import RenderedRequest
from threadgate.tools.calling.action import TRUNCATED, Context, Output

LOG_BYTES = 4096
TRACE_LENGTH = 30
_QUICK_CHARACTERS = 16 * 1024
"""Text that is all escapes takes some 10 ms to redact at this length."""


class Invocation(Struct):
    """Everything in it is already redacted."""

    tool_id: str
    tool_name: str
    context: Context
    id: str = field(default_factory=lambda: new_sorted_id("inv"))
    created_at: int = field(default_factory=now_ms)
    output: Any = None
    error: ToolError | None = None
    request: JsonObject | None = None
    status: int | None = None
    response: str | None = None
    latency_ms: int = 0
    locked_fields: tuple[str, ...] = ()
    attempted: JsonObject = field(default_factory=dict)
    dropped: JsonObject = field(default_factory=dict)
    trace: list[JsonObject] = field(default_factory=list)
    finished: bool = True

    def summary(self) -> JsonObject:
        return {
            "invocation_id": self.id,
            "ok": self.error is None,
            "error_code": self.error and self.error.code,
            "error_message": self.error and self.error.message,
            "llm_message": self.error and self.error.llm_message,
            "latency_ms": self.latency_ms,
            "dry_run": self.context.dry_run,
            "request": self.request,
            "status": self.status,
            "locked_fields": self.locked_fields,
            "attempted": self.attempted,
            "dropped": self.dropped,
            "trace": self.trace,
        }

    def log_entry(self) -> JsonObject:
        """Every part is bounded, so that no call is too large to be logged."""
        verdict = self.context.approval and self.context.approval.verdict
        return {
            **{name: _bounded(value) for name, value in self.summary().items() if name != "request"},
            "request": self.request and {name: _bounded(part) for name, part in self.request.items()},
            "response": self.response,
            "finished": self.finished,
            "tool_id": self.tool_id,
            "tool_name": self.tool_name,
            "thread_id": self.context.thread_id,
            "request_id": self.context.request_id,
            "tool_use_id": self.context.tool_use_id,
            "end_user_id": self.context.end_user.id,
            "approval": asdict(verdict) if verdict else None,
            "created_at": self.created_at,
        }


def show_request(request: RenderedRequest, redactor: Redactor) -> JsonObject:
    body = None if request.body is None else request.body.decode(errors="replace")
    parts = {"url": request.url, "headers": request.headers, "body": body}
    return {"method": request.method, **{name: redactor.value(part) for name, part in parts.items()}}


async def show_result(output: Output, redactor: Redactor, max_bytes: int) -> Any:
    """As `show_text`, and parsed if it is JSON."""
    text = await show_text(output, redactor, max_bytes)
    return text if output.literal else await heavy.parse(text, _parsed)


async def show_text(output: Output, redactor: Redactor, max_bytes: int) -> str:
    """Redacted and cut, once there is memory for it, and while other requests go on."""
    await capacity.take(capacity.COPIES * min(len(output.text), max_bytes))
    if len(output.text) > _QUICK_CHARACTERS:
        return await heavy.aside(_show_output, output, redactor, max_bytes)
    await heavy.breathe()
    return _show_output(output, redactor, max_bytes)


def _show_output(output: Output, redactor: Redactor, max_bytes: int) -> str:
    if output.truncated:
        # What was read may end in half a secret, which cannot be recognised.
        max_bytes = min(max_bytes, max(len(output.text.encode()) - redactor.margin, 0))
    text, cut = redactor.clip(output.text, max_bytes)
    return text + output.marker if cut or output.truncated else text


def show_reply(reply: Reply, redactor: Redactor, max_bytes: int) -> str:
    enough = 4 * (max_bytes + 2 * redactor.margin + 1)  # as UTF-32; the rest need not be decoded
    start = replace(reply, body=reply.body[:enough], truncated=reply.truncated or len(reply.body) > enough)
    return _show_output(Output(start.text(), start.truncated), redactor, max_bytes)


def _parsed(text: str) -> Any:
    with suppress(ValueError):
        return jsonio.loads_exact(text)
    return text


def _bounded(value: Any) -> Any:
    data = jsonio.as_text(value).encode()
    return value if len(data) <= LOG_BYTES else data[:LOG_BYTES].decode(errors="ignore") + TRUNCATED
