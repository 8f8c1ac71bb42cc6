"""A request for a response, as a turn's settings. A field that cannot be honoured is refused."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from threadgate.api.dialects.common import openai_fields
from threadgate.api.dialects.common.errors import unsupported
from threadgate.api.dialects.common.settings import Asked
from threadgate.api.dialects.responses.items import SERVER
from threadgate.api.requests.fields import Amount, Body, Count
from threadgate.api.requests.turn import ModelName
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import text_block

_HINTS = (
    "prompt_cache_key",
    "prompt_cache_options",
    "prompt_cache_retention",
    "stream_options",
    "client_metadata",
)
"""They change nothing of the answer."""

Metadata = Annotated[
    dict[Annotated[str, Field(max_length=64)], Annotated[str, Field(max_length=512)]], Field(max_length=16)
]


class Reasoning(Body):
    effort: str | None = None
    summary: str | None = None


class Text(Body):
    format: JsonObject = Field({"type": "text"})
    verbosity: str = "medium"


class NewResponse(Body):
    model_config = ConfigDict(extra="allow")

    model: ModelName
    input: Any = Field([])
    instructions: str | None = None
    conversation: Any = None
    previous_response_id: str | None = None
    store: bool = True
    stream: bool = False
    background: bool = False
    tools: list[JsonObject] = Field([])
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    max_output_tokens: Count | None = None
    temperature: Amount | None = None
    top_p: Amount | None = None
    reasoning: Reasoning = Field(default_factory=Reasoning)
    text: Text = Field(default_factory=Text)
    include: list[str] = Field([])
    truncation: Literal["auto", "disabled"] = "disabled"
    service_tier: Literal["auto", "default"] = "default"
    metadata: Metadata = Field({})
    user: str | None = None
    safety_identifier: str | None = None

    @property
    def conversation_id(self) -> str | None:
        match self.conversation:
            case None:
                return None
            case str(id) | {"id": str(id)}:
                return id
        raise InvalidRequest("conversation: must be a conversation's id.")

    def check(self, *, is_restricted: bool) -> None:
        if self.conversation and self.previous_response_id:
            raise InvalidRequest(
                "previous_response_id: cannot go with a conversation. Send one or the other."
            )
        for name in ("conversation", "previous_response_id", "background"):
            if getattr(self, name) and not self.store:
                raise InvalidRequest(f"{name}: cannot go with store: false, which stores and reads nothing.")
        if not is_restricted:
            for name in (
                name for name, value in (self.model_extra or {}).items() if value and name not in _HINTS
            ):
                raise unsupported(name[:64])
            if "message.output_text.logprobs" in self.include:
                raise unsupported("include", "Leave out message.output_text.logprobs")

    def asked(self, system: Sequence[JsonObject]) -> Asked:
        own, hosted = [], []
        for at, tool in enumerate(self.tools):
            match tool:
                case {"type": "function"}:
                    own.append(openai_fields.function_tool(tool))
                case {"type": "namespace", "name": str(space), "tools": list(inner)} if all(
                    isinstance(each, dict) and each.get("type") == "function" for each in inner
                ):
                    own += (
                        openai_fields.function_tool({**each, "name": f"{space}.{each.get('name')}"})
                        for each in inner
                    )
                case {"type": str(kind)} if kind.startswith("web_search"):
                    hosted.append(openai_fields.web_search(tool))
                case {"type": "mcp", "server_label": label} if label == SERVER:
                    pass  # some SDKs take an approval only from a server that they have declared
                case _:
                    raise unsupported(
                        f"tools.{at}", "Send a function or web_search, or register it and use an agent"
                    )
        choice, allowed = openai_fields.tool_choice(self.tool_choice, self.parallel_tool_calls)
        fields = {
            **openai_fields.output_fields(self.reasoning.effort, self.text.format),
            "system": [*([text_block(self.instructions)] if self.instructions else []), *system],
            "max_tokens": self.max_output_tokens,
            "temperature": self.temperature,
            "top_p": self.top_p,
            "tool_choice": choice,
            "provider_tools": hosted,
        }
        return Asked(self.model, fields, own, allowed=allowed)

    def echo(self) -> JsonObject:
        """What the response repeats of its request. An agent's own settings are the operator's business."""
        same = {
            "model",
            "instructions",
            "previous_response_id",
            "store",
            "background",
            "max_output_tokens",
            "truncation",
            "metadata",
            "user",
            "safety_identifier",
            "reasoning",
            "text",
        }
        unset = {"description": None, "parameters": None, "strict": None}
        return {
            **self.model_dump(include=same),
            "conversation": self.conversation and {"id": self.conversation_id},
            "tools": [{**unset, **tool} if tool.get("type") == "function" else tool for tool in self.tools],
            "tool_choice": self.tool_choice or "auto",
            "parallel_tool_calls": self.parallel_tool_calls is not False,
            "temperature": 1 if self.temperature is None else self.temperature,
            "top_p": 1 if self.top_p is None else self.top_p,
            "prompt_cache_key": (self.model_extra or {}).get("prompt_cache_key"),
            "service_tier": "default",
            "max_tool_calls": None,
            **dict.fromkeys(("presence_penalty", "frequency_penalty", "top_logprobs"), 0),
        }
