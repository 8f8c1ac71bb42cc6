"""A Chat Completions request, as a turn's settings and history."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from threadgate.api.dialects.common import openai_fields
from threadgate.api.dialects.common.errors import unsupported
from threadgate.api.dialects.common.history import Part, call_block
from threadgate.api.dialects.common.media import attachment
from threadgate.api.dialects.common.settings import Asked
from threadgate.api.requests.fields import Body, Count
from threadgate.api.requests.turn import ModelName
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import text_block

_AS_THEY_ARE = ("temperature", "top_p", "top_k")
_REFUSED = {
    "functions": "Send them as tools",
    "function_call": "Send tool_choice",
    "logprobs": "Leave it out",
    "top_logprobs": "Leave it out",
    "audio": "Leave it out",
    "moderation": "Leave it out",
}
"""The reply would lack something that its reader counts on. Any other field is worth only a warning."""
_OF_NO_EFFECT = ("store", "metadata", "modalities", "n")


class Message(Body):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Any = ""
    refusal: str = ""
    tool_calls: list[JsonObject] = Field([])
    tool_call_id: str | None = None


class StreamOptions(Body):
    include_usage: bool = False


class Completion(Body):
    model_config = ConfigDict(extra="allow")

    model: ModelName
    messages: list[Message] = Field(min_length=1)
    tools: list[JsonObject] = Field([])
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    stop: Any = None
    reasoning_effort: str | None = None
    response_format: JsonObject | None = None
    web_search_options: JsonObject | None = None
    stream: bool = False
    stream_options: StreamOptions | None = None
    user: str | None = None
    safety_identifier: str | None = None

    def asked(self) -> Asked:
        extra = self.model_extra or {}
        for name in (name for name in _REFUSED if extra.get(name)):
            raise unsupported(name, _REFUSED[name])
        if extra.get("n", 1) != 1:
            raise unsupported("n", "Send a request for each choice")
        if extra.get("modalities", ["text"]) != ["text"]:
            raise unsupported("modalities", "Ask only for text")
        choice, allowed = openai_fields.tool_choice(self.tool_choice, self.parallel_tool_calls)
        tools = [_tool(tool, f"tools.{at}") for at, tool in enumerate(self.tools)]
        instructs = [
            (at, each) for at, each in enumerate(self.messages) if each.role in ("system", "developer")
        ]
        searches = self.web_search_options
        fields = {
            **{name: extra.get(name) for name in _AS_THEY_ARE},
            **openai_fields.output_fields(self.reasoning_effort, self.response_format),
            "system": [block for at, each in instructs for block in _blocks(each.content, f"messages.{at}")],
            "max_tokens": self.max_completion_tokens or self.max_tokens,
            "stop_sequences": [self.stop] if isinstance(self.stop, str) else self.stop,
            "tool_choice": choice,
            "provider_tools": [] if searches is None else [openai_fields.web_search(searches)],
        }
        unused = [
            name for name, value in extra.items() if value and name not in (*_AS_THEY_ARE, *_OF_NO_EFFECT)
        ]
        return Asked(self.model, fields, tools, unused=unused, allowed=allowed)

    def parts(self) -> list[Part]:
        parts = []
        for at, message in enumerate(self.messages):
            blocks = _blocks(message.content or message.refusal, place := f"messages.{at}")
            if message.role == "user":
                parts.append(Part(place, "user", blocks))
            elif message.role == "tool":
                result = {"type": "tool_result", "tool_use_id": message.tool_call_id, "content": blocks}
                parts.append(Part(place, "user", [result]))
            elif message.role == "assistant":
                parts.append(
                    Part(place, "assistant", [*blocks, *(_call(call, place) for call in message.tool_calls)])
                )
        return parts


def _tool(tool: JsonObject, place: str) -> JsonObject:
    if tool.get("type", "function") != "function" or not isinstance(tool.get("function"), dict):
        raise unsupported(place, 'Send {"type": "function", "function": {"name": ..., "parameters": ...}}')
    return openai_fields.function_tool(tool["function"])


def _call(call: JsonObject, place: str) -> JsonObject:
    function = call["function"] if isinstance(call.get("function"), dict) else {}
    return call_block(call.get("id"), function.get("name"), function.get("arguments"), f"{place}.tool_calls")


def _blocks(content: Any, place: str) -> list[JsonObject]:
    if not isinstance(content, str | list):
        raise InvalidRequest(f"{place}.content: must be a string or a list of parts.")
    parts = [content] if isinstance(content, str) else content
    return [_block(part, f"{place}.content.{at}") for at, part in enumerate(parts) if part != ""]


def _block(part: Any, place: str) -> JsonObject:
    match part:
        case str(text) | {"type": "text", "text": str(text)} | {"type": "refusal", "refusal": str(text)}:
            return text_block(text)
        case {"type": "image_url", "image_url": {"url": str(url)} | str(url)}:
            return attachment(url, place, "image/png")
        case {"type": "file", "file": {"file_data": str(data)} as file}:
            return attachment(data, place, name=file.get("filename") or "file.pdf")
    raise unsupported(place, "Send text, an image_url, or a file with its file_data")
