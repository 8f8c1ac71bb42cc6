"""What `useChat` posts: the whole chat, of which only the new input and the verdicts are believed."""

from collections.abc import Collection
from typing import Annotated, Literal

from pydantic import Field

from threadgate.api.dialects.common.history import Part
from threadgate.api.dialects.common.media import attachment
from threadgate.api.requests.fields import Body
from threadgate.domain import jsonio
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import text_block, tool_result

Id = Annotated[str, Field(min_length=1, max_length=256)]


class Message(Body):
    id: Id | None = None
    role: Literal["user", "assistant", "system"]
    parts: list[JsonObject]

    def said(self, place: str) -> Part:
        blocks = []
        for part in self.parts:
            match part:
                case {"type": "text", "text": str(text)}:
                    blocks.append(text_block(text))
                case {"type": "file", "url": str(url)}:
                    blocks.append(
                        attachment(url, place, str(part.get("mediaType") or ""), part.get("filename"))
                    )
        return Part(place, "user", blocks, label=self.id)

    def results(self, place: str, waiting: Collection[str]) -> Part:
        blocks = []
        for part in self.parts:
            match part:
                case {"state": "output-available", "toolCallId": str(id)} if id in waiting:
                    blocks.append(tool_result(id, jsonio.as_text(part.get("output")), is_error=False))
                case {"state": "output-error", "toolCallId": str(id)} if id in waiting:
                    blocks.append(tool_result(id, jsonio.as_text(part.get("errorText")), is_error=True))
        return Part(place, "user", blocks)

    def verdicts(self, waiting: Collection[str]) -> dict[str, bool]:
        verdicts = {}
        for part in self.parts:
            match part:
                case {
                    "state": "approval-responded",
                    "approval": {"id": str(id), "approved": bool(approved)},
                } if id in waiting:
                    verdicts[id] = approved
        return verdicts


class Post(Body):
    id: Id
    messages: list[Message] = Field([])
    message: Message | None = Field(
        None, description="The last alone, as the SDK's guide to storing chats sends it."
    )
    trigger: Literal["submit-message", "regenerate-message"] = "submit-message"
    message_id: Id | None = Field(None, alias="messageId")
    user: str | None = None

    @property
    def latest(self) -> list[Message]:
        """The last two, newest first."""
        return [self.message] if self.message else self.messages[:-3:-1]
