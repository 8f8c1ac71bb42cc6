"""Threads, their rows, and what a model is asked. Content is always in Anthropic's shape."""

import operator
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias

from msgspec import Struct, field
from msgspec.structs import astuple

from threadgate.domain.identity import EndUser
from threadgate.domain.ids import now_ms
from threadgate.domain.jsonio import JsonObject

Content: TypeAlias = str | list[JsonObject]

PRIVATE = "threadgate"
"""A field of a reply's block for what only its provider needs back, such as a signature or its own call id.
An adapter sets it on the block at its start, or on the `content_block_stop` event. Clients never see it."""

THINKING = ("thinking", "redacted_thinking")


class Source(Struct, frozen=True):
    """Content of a thread that a third party may have written."""

    kind: Literal["tool", "client_tool", "provider_tool", "attachment", "history", "earlier_rows"]
    seq: int
    name: str | None = None


class Thread(Struct, frozen=True):
    id: str
    end_user: EndUser
    created_at: int
    last_active_at: int
    last_seq: int = 0
    is_running: bool = False
    title: str | None = None
    preview: str | None = None
    preview_seq: int | None = 0
    """The row that the preview is from, or 0. None if the rows have yet to be searched for one."""
    parent: tuple[str, int] | None = None
    """Of a fork: the thread that it was copied from, and through which seq."""
    gaps: str = ""
    older_gaps: int = 0
    """These two say which rows are superseded, to `store.gaps`."""
    summary_seq: int = 0
    """The last row that its summary covers, if it has one."""
    untrusted: Source | None = None
    """The first such content that it has held."""
    judged_seq: int = 0
    """Without that, the last row that is known to have none. An earlier release judged no row."""
    claimed: Sequence[str] = ()
    """The fields of its metadata that came from a bound key or a token."""
    is_stored: bool = True
    """One that is not lasts for a single request, and has that request's id."""


class Row(Struct, frozen=True):
    seq: int
    kind: Literal["input", "reply", "results"]
    """An `input` opens an exchange; the model's replies and the tools' results follow it."""
    content: Content
    request_id: str | None = None
    model: str | None = None
    """On a reply, the `provider/name` that wrote it."""
    incomplete: bool = False
    created_at: int = field(default_factory=now_ms)
    learned: str | None = None
    """On a reply, what providers had refused of the thread by then. Clients never see it."""
    replaces: int | None = None
    """On an edit's input, the first of the rows that it superseded."""
    undone: str | None = None
    """The tool calls that ran in those. A model is shown a note of them, as the row's first block."""
    agent: tuple[str, int] | None = None
    """The name and version of the agent whose turn it is part of."""
    label: str | None = None
    """On an input, the id that a chat UI knows it by."""

    @property
    def role(self) -> Literal["user", "assistant"]:
        return "assistant" if self.kind == "reply" else "user"

    @property
    def blocks(self) -> list[JsonObject]:
        content = self.content  # as `blocks_of`, whose calls would add up on a long thread
        return [{"type": "text", "text": content}] if isinstance(content, str) else content

    @property
    def note_blocks(self) -> int:
        """In a prompt, how many of its first blocks are the gateway's and not the user's."""
        return int(self.undone is not None)

    @property
    def public_content(self) -> Content:
        if self.kind != "reply":
            return self.content
        return [{name: value for name, value in block.items() if name != PRIVATE} for block in self.blocks]

    @property
    def tool_calls(self) -> list[JsonObject]:
        return [block for block in self.blocks if block["type"] == "tool_use"] if self.kind == "reply" else []


def blocks_of(content: Content) -> list[JsonObject]:
    return [text_block(content)] if isinstance(content, str) else content


def text_block(text: str) -> JsonObject:
    return {"type": "text", "text": text}


def text_of(content: Content, separator: str = "\n") -> str:
    return separator.join(block["text"] for block in blocks_of(content) if block["type"] == "text")


EMPTY_RESULT = "(empty response)"
"""Stands for a tool's result that is blank."""


def tool_result(tool_use_id: str, content: str, *, is_error: bool) -> JsonObject:
    return {"type": "tool_result", "tool_use_id": tool_use_id, "content": content, "is_error": is_error}


FACTS = "threadgate.facts"
"""A field of `message_start` for what is to be added to `Prompt.facts`. Clients never see it."""
PLAIN_FIELDS = 1
"""No null where text may stand, no optional field on earlier text, and no earlier thinking."""
PLAIN_TEXT = 2
"""Also, tool calls and their results are told as text."""


class Prompt(Struct, frozen=True):
    """One request to a model."""

    max_tokens: int
    rows: Sequence[Row] = ()
    system: Content | None = None
    tools: Sequence[JsonObject] = ()
    """Each has `name`, `description` and `input_schema`."""
    tool_choice: JsonObject | None = None
    options: JsonObject = field(default_factory=dict)
    """Further Messages API fields, such as `temperature`."""
    default_tools: bool = False
    """The caller named none of `tools`, so a model may go without them."""
    thread_id: str = ""
    provider_tools: Sequence[JsonObject] = ()
    """Those that the provider runs itself, such as its web search."""
    facts: Sequence[str] = ()
    """What this model's refusals have taught in this thread. Only its adapter reads them."""
    plainness: int = 0
    """For servers that cannot take rows in their usual form: PLAIN_FIELDS or PLAIN_TEXT."""
    for_summary: bool = False
    """Its one row is a transcript, which will not be sent again."""


class Usage(Struct, frozen=True):
    """Counted Anthropic's way: `input_tokens` leaves out cache reads and writes."""

    input_tokens: int = 0
    output_tokens: int = 0
    cache_creation_input_tokens: int = 0
    cache_read_input_tokens: int = 0

    @classmethod
    def read(cls, usage: JsonObject) -> Self:
        return cls(*(_count(usage.get(name)) for name in cls.__match_args__))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, astuple(self), astuple(other)))


def _count(value: Any) -> int:
    return max(value, 0) if isinstance(value, int) else 0
