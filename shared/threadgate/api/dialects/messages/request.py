"""A Messages request, as a turn's settings and history."""

import re
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import ConfigDict, Field

from threadgate.api.dialects.common.history import Part
from threadgate.api.dialects.common.parcels import is_plain
from threadgate.api.dialects.common.settings import Asked
from threadgate.api.requests.content import System
from threadgate.api.requests.fields import Body, Count
from threadgate.api.requests.options import Options
from threadgate.api.requests.turn import ModelName
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import blocks_of

_PROVIDERS_OWN = re.compile("(web_search|web_fetch|code_execution)_[0-9]{8}")
_OPTIONS = {*Options.model_fields, "tool_choice"}


class Message(Body):
    role: Literal["user", "assistant", "system"]
    content: Any


class Prompt(Body):
    model_config = ConfigDict(extra="allow")

    model: ModelName
    messages: list[Message] = Field(min_length=1)
    system: System | None = None
    tools: list[JsonObject] = Field([])
    max_tokens: Count | None = None
    metadata: JsonObject = Field({})
    stream: bool = False

    def asked(self, betas: Sequence[str]) -> Asked:
        extra = self.model_extra or {}
        verbatim = {name: value for name, value in extra.items() if name not in _OPTIONS}
        own, hosted = [], []
        for given in self.tools:
            tool = {
                name: value for name, value in given.items() if name != "cache_control" and value is not None
            }
            if _PROVIDERS_OWN.fullmatch(str(tool.get("type"))):
                hosted.append(tool)
            elif tool.get("type", "custom") == "custom":
                own.append({name: value for name, value in tool.items() if name != "type"})
            else:
                (own if "name" in tool else verbatim.setdefault("tools", [])).append(tool)
        later = [
            block
            for at, each in enumerate(self.messages)
            if each.role == "system"
            for block in _blocks(each, at)
        ]
        fields = {
            **{name: value for name, value in extra.items() if name in _OPTIONS},
            "system": [*blocks_of(self.system or []), *later],
            "max_tokens": self.max_tokens,
            "metadata": self.metadata,
            "provider_tools": hosted,
        }
        return Asked(self.model, fields, own, betas, verbatim)

    def parts(self, claude: str | None) -> list[Part]:
        """`claude` is the model, if it takes the thinking that it signed."""
        parts = []
        for at, message in enumerate(self.messages):
            if message.role != "system":
                blocks = _blocks(message, at)
                thoughts = [*filter(None, map(_signed, blocks))] if claude else []
                parts.append(
                    Part(
                        f"messages.{at}",
                        message.role,
                        blocks,
                        thoughts=thoughts,
                        author=claude if thoughts else None,
                    )
                )
        return parts


def _blocks(message: Message, at: int) -> list[JsonObject]:
    if not isinstance(message.content, str | list):
        raise InvalidRequest(f"messages.{at}.content: must be a string or a list of content blocks.")
    return [*blocks_of(message.content)]


def comes_back(block: JsonObject) -> bool:
    return is_plain(block) or _signed(block) == block


def _signed(block: object) -> JsonObject | None:
    match block:
        case {"type": "thinking", "thinking": str(thought), "signature": str(signature)} if signature:
            return {"type": "thinking", "thinking": thought, "signature": signature}
        case {"type": "redacted_thinking", "data": str(data)}:
            return {"type": "redacted_thinking", "data": data}
    return None
