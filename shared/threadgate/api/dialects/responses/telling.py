"""A turn as a response, and as the events that build one."""

import time
from collections import Counter
from collections.abc import Collection

from threadgate.api.dialects.common.errors import openais
from threadgate.api.dialects.common.telling import Run, Teller
from threadgate.api.dialects.responses.items import Items, finished, part_of
from threadgate.api.responses import status_of
from threadgate.domain import jsonio
from threadgate.domain.errors import ThreadgateError
from threadgate.domain.events import ToolFinished, ToolStarted
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import EMPTY_RESULT, Usage
from threadgate.net import sse

ERRORS = openais(
    {
        "client_tools": "tools",
        "provider_tools": "tools",
        "content": "input",
        "system": "instructions",
        "max_tokens": "max_output_tokens",
        "through_seq": "previous_response_id",
        "output_config.effort": "reasoning.effort",
        "output_config.format": "text.format",
    }
)
RUNNING: JsonObject = {
    "status": "in_progress",
    **dict.fromkeys(("completed_at", "error", "incomplete_details", "usage")),
}

_CUT_SHORT = {
    "max_tokens": "max_output_tokens",
    "model_context_window_exceeded": "max_output_tokens",
    "refusal": "content_filter",
}
_EVENTS = {
    "text": ("content_part", "output_text", "content_index"),
    "thinking": ("reasoning_summary_part", "reasoning_summary_text", "summary_index"),
}


def outcome(
    usage: Usage, stop_reason: str | None, error: ThreadgateError | None, *, is_cancelled: bool
) -> JsonObject:
    """The fields that a response gets at its end."""
    cached, written = usage.cache_read_input_tokens, usage.cache_creation_input_tokens
    read = usage.input_tokens + cached + written
    ended = {
        **RUNNING,
        "usage": {
            "input_tokens": read,
            "input_tokens_details": {"cached_tokens": cached, "cache_write_tokens": written},
            "output_tokens": usage.output_tokens,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": read + usage.output_tokens,
        },
    }
    if error is not None:
        code = {400: "invalid_prompt", 429: "rate_limit_exceeded"}.get(status_of(error), "server_error")
        return {**ended, "status": "failed", "error": {"code": code, "message": error.message}}
    if is_cancelled:
        return {**ended, "status": "cancelled"}
    if stop_reason in _CUT_SHORT:
        return {**ended, "status": "incomplete", "incomplete_details": {"reason": _CUT_SHORT[stop_reason]}}
    return {**ended, "status": "completed", "completed_at": int(time.time())}


class ResponseTeller(Teller):
    """Fed the same events, it gives the same frames with the same numbers, by which a reader can rejoin."""

    def __init__(
        self,
        head: JsonObject,
        thread_id: str,
        client_tools: Collection[str],
        open_seq: int = 0,
        after: int = -1,
    ) -> None:
        """`head` has the fields that never change. Frames up to the number `after` are left out."""
        super().__init__(client_tools, open_seq)
        self.outcome: JsonObject | None = None
        """As it was stored, if it was."""
        self._head, self._thread_id, self._after = head, thread_id, after
        self._number = 0
        self._runs: Counter[str] = Counter()
        self._output: list[JsonObject] = []
        self._calls: dict[str, int] = {}

    def frame(self, chunk: JsonObject) -> bytes:
        return sse.encode(chunk)

    def tell(self, kind: str, **fields: object) -> None:
        if self._number > self._after:
            super().tell(
                kind if kind == "error" else f"response.{kind}", sequence_number=self._number, **fields
            )
        self._number += 1

    def on_start(self, assistant_seq: int) -> None:
        for kind in ("created", "in_progress"):
            self.tell(kind, response={**self._head, **RUNNING, "output": []})

    def on_step(self) -> None:
        self._runs.clear()

    def on_run(self, run: Run) -> None:
        self._add(self._items.words(self._runs[run.kind], run, "in_progress"))
        self._tell_of(run, f"{_EVENTS[run.kind][0]}.added", part=part_of(run))

    def on_words(self, run: Run, text: str) -> None:
        self._tell_of(run, f"{_EVENTS[run.kind][1]}.delta", delta=text, **_logprobs(run))

    def on_run_end(self, run: Run) -> None:
        part, text, _ = _EVENTS[run.kind]
        whole = part_of(run)
        for number, cited in enumerate(whole.get("annotations", ())):
            self._tell_of(run, "output_text.annotation.added", annotation_index=number, annotation=cited)
        self._tell_of(run, f"{text}.done", text=whole["text"], **_logprobs(run))
        self._tell_of(run, f"{part}.done", part=whole)
        status = "incomplete" if self.error or self.is_cancelled else "completed"
        self._finish(len(self._output) - 1, self._items.words(self._runs[run.kind], run, status))
        self._runs[run.kind] += 1

    def on_call(self, call: ToolStarted) -> None:
        at = self._calls[call.tool_use_id] = self._add(
            self._items.served(call.tool_use_id, call.name, call.input)
        )
        self.tell("mcp_call.in_progress", item_id=self._output[at]["id"], output_index=at)

    def on_result(self, result: ToolFinished) -> None:
        if (at := self._calls.pop(result.tool_use_id, None)) is not None:
            text = jsonio.as_text(result.output)
            item = finished(
                self._output[at], text if text.strip() else EMPTY_RESULT, is_error=result.is_error
            )
            self.tell(f"mcp_call.{item['status']}", item_id=item["id"], output_index=at)
            self._finish(at, item)

    def on_end(self) -> None:
        for each in self.approvals:
            item = self._items.approval(each.tool_use_id, each.name, each.input)
            self._finish(self._add(item), item)
        for call in self.pending:
            item = self._items.function_call(call.tool_use_id, call.name, call.input, self.sealed_ids)
            at = self._add({**item, "arguments": "", "status": "in_progress"})
            place = {"item_id": item["id"], "output_index": at}
            self.tell("function_call_arguments.delta", **place, delta=item["arguments"])
            self.tell("function_call_arguments.done", **place, name=item["name"], arguments=item["arguments"])
            self._finish(at, item)
        if self.outcome is None or self.error is not None:
            self.outcome = outcome(self.usage, self.stop_reason, self.error, is_cancelled=self.is_cancelled)
        if self.error is not None:
            error = ERRORS(self.error)["error"]
            # OpenAI's own has these fields bare, and Open Responses has them in `error`.
            self.tell("error", error=error, **{name: error[name] for name in ("message", "code", "param")})
        self.tell("incomplete" if self.is_cancelled else self.outcome["status"], response=self.whole())

    def whole(self) -> JsonObject:
        return {**self._head, **(self.outcome or RUNNING), "output": self._output}

    @property
    def _items(self) -> Items:
        return Items(self._thread_id, self.seq)

    def _add(self, item: JsonObject) -> int:
        self.tell("output_item.added", output_index=len(self._output), item=item)
        self._output.append(item)
        return len(self._output) - 1

    def _finish(self, at: int, item: JsonObject) -> None:
        self._output[at] = item
        self.tell("output_item.done", output_index=at, item=item)

    def _tell_of(self, run: Run, kind: str, **fields: object) -> None:
        place = {
            "item_id": self._output[-1]["id"],
            "output_index": len(self._output) - 1,
            _EVENTS[run.kind][2]: 0,
        }
        self.tell(kind, **place, **fields)


def _logprobs(run: Run) -> JsonObject:
    return {"logprobs": []} if run.kind == "text" else {}
