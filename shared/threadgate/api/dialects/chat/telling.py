"""A whole turn as one chat completion."""

import time
from collections.abc import Collection

from threadgate.api.dialects.common.errors import openais
from threadgate.api.dialects.common.telling import DONE, Run, Teller
from threadgate.domain import jsonio
from threadgate.domain.jsonio import JsonObject

ERRORS = openais(
    {
        "client_tools": "tools",
        "content": "messages",
        "system": "messages",
        "stop_sequences": "stop",
        "provider_tools": "web_search_options",
        "output_config.effort": "reasoning_effort",
        "output_config.format": "response_format",
    }
)

_FIELD = {"text": "content", "thinking": "reasoning_content"}
_FINISH = {
    "tool_use": "tool_calls",
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "refusal": "content_filter",
}


class CompletionTeller(Teller):
    last_frame = DONE

    def __init__(
        self, request_id: str, model: str, client_tools: Collection[str], *, with_usage: bool
    ) -> None:
        super().__init__(client_tools)
        self._head = {
            "id": f"chatcmpl-{request_id.partition('_')[2]}",
            "created": int(time.time()),
            "model": model,
        }
        self._with_usage = with_usage
        self._said: dict[str, list[str]] = {"text": [], "thinking": []}
        self._annotations: list[JsonObject] = []

    def on_start(self, assistant_seq: int) -> None:
        self._delta({"role": "assistant", "content": ""})

    def on_run(self, run: Run) -> None:
        if self._said[run.kind]:
            self.on_words(run, "\n\n")

    def on_words(self, run: Run, text: str) -> None:
        self._said[run.kind].append(text)
        self._delta({_FIELD[run.kind]: text})

    def on_run_end(self, run: Run) -> None:
        before = sum(map(len, self._said["text"])) - len(run.text) if run.sources else 0
        for source in run.sources:
            span = {name: source[name] + before for name in ("start_index", "end_index")}
            self._annotations.append({"type": "url_citation", "url_citation": {**source, **span}})

    def on_end(self) -> None:
        if self.error is not None:
            self._out.append({**ERRORS(self.error)})
            return
        for index, call in enumerate(self._calls()):
            self._delta({"tool_calls": [{"index": index, **call}]})
        self._delta({"annotations": self._annotations} if self._annotations else {}, self._finish())
        if self._with_usage:
            self._out.append(
                {**self._head, "object": "chat.completion.chunk", "choices": [], "usage": self._usage()}
            )

    def whole(self) -> JsonObject:
        said = {_FIELD[kind]: "".join(pieces) for kind, pieces in self._said.items() if pieces}
        message = {"role": "assistant", "content": None if self.pending else "", "refusal": None, **said}
        more = {"tool_calls": self._calls(), "annotations": self._annotations}
        choice = {"index": 0, "logprobs": None, "finish_reason": self._finish()}
        choices = [
            {**choice, "message": {**message, **{name: value for name, value in more.items() if value}}}
        ]
        return {**self._head, "object": "chat.completion", "choices": choices, "usage": self._usage()}

    def _delta(self, delta: JsonObject, finish: str | None = None) -> None:
        choice = {"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish}
        self._out.append({**self._head, "object": "chat.completion.chunk", "choices": [choice]})

    def _finish(self) -> str:
        return _FINISH.get(self.stop_reason or "", "stop")

    def _calls(self) -> list[JsonObject]:
        return [
            {
                "id": self.sealed_ids.get(call.tool_use_id, call.tool_use_id),
                "type": "function",
                "function": {"name": call.name, "arguments": jsonio.dumps(call.input)},
            }
            for call in self.pending
        ]

    def _usage(self) -> JsonObject:
        usage = self.usage
        read = usage.input_tokens + usage.cache_read_input_tokens + usage.cache_creation_input_tokens
        return {
            "prompt_tokens": read,
            "completion_tokens": usage.output_tokens,
            "total_tokens": read + usage.output_tokens,
            "prompt_tokens_details": {"cached_tokens": usage.cache_read_input_tokens},
        }
