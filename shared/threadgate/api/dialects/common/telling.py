"""A turn's events, read as one answer. Each API says how it spells the parts of that."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Literal, TypeAlias

from msgspec import Struct

from threadgate.api.readers import Wire
from threadgate.domain.errors import ThreadgateError, Unavailable
from threadgate.domain.events import (
    ApprovalRequired,
    Done,
    Event,
    Failed,
    ModelEvent,
    ResultRequired,
    Started,
    ToolFinished,
    ToolStarted,
)
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Usage
from threadgate.net import sse

Kind: TypeAlias = Literal["text", "thinking"]

DONE = b"data: [DONE]\n\n"
_KINDS: dict[str, Kind] = {"text": "text", "thinking": "thinking"}


class Run(Struct):
    """Words of one kind, one after another in one model message."""

    kind: Kind
    pieces: list[str] = []
    sources: list[JsonObject] = []
    """The web pages that it cites, each with `url`, `title`, and where in the text it is cited."""
    cited_from: int = 0

    @property
    def text(self) -> str:
        return "".join(self.pieces)

    def cite(self, citations: Iterable[object]) -> None:
        """For the block that has just ended."""
        end = sum(map(len, self.pieces))
        for each in citations:
            if isinstance(each, dict) and isinstance(url := each.get("url"), str):
                span = {"start_index": self.cited_from, "end_index": end}
                self.sources.append({"url": url, "title": each.get("title") or url, **span})
        self.cited_from = end


def runs_of(reply: Row) -> Iterator[Run]:
    """As a Teller finds them while the row is streamed."""
    said = (block for block in reply.blocks if block["type"] in _KINDS and block[block["type"]])
    for kind, blocks in groupby(said, lambda block: _KINDS[block["type"]]):
        run = Run(kind)
        for block in blocks:
            run.pieces.append(block[kind])
            run.cite(block.get("citations") or ())
        yield run


class Teller(Wire):
    ping = b": ping\n\n"
    last_frame = b""

    def __init__(self, client_tools: Collection[str] = (), open_seq: int = 0) -> None:
        """`open_seq` is that of the reply whose calls were open when the turn began."""
        self.seq = open_seq
        """Of the model message that is being told, or whose calls are."""
        self.usage = Usage()
        self.stop_reason: str | None = None
        self.error: ThreadgateError | None = None
        self.is_cancelled = self.has_called = False
        self.approvals: Sequence[ApprovalRequired] = ()
        self.pending: Sequence[ResultRequired] = ()
        self.sealed_ids: dict[str, str] = {}
        self._client_tools = client_tools
        self._next_seq = 0
        self._run: Run | None = None
        self._citations: list[object] = []
        self._out: list[JsonObject] = []

    def feed(self, event: Event) -> list[JsonObject]:
        match event:
            case dict():
                self.on_model_event(event)
            case Started():
                self._next_seq = event.assistant_seq
                self.on_start(event.assistant_seq)
            case ToolStarted() | ToolFinished():
                self._next_seq = self.seq + 2
                if event.name not in self._client_tools:  # or it was invalid, and the model is told so
                    self.has_called = True
                    self.on_call(event) if isinstance(event, ToolStarted) else self.on_result(event)
            case Failed():
                self.error = event.error
            case Done():
                self.usage, self.is_cancelled = event.usage, event.cancelled
                self.approvals, self.pending = event.pending_approvals, event.pending_tool_calls
                if event.hit_max_iterations or (
                    self.stop_reason == "tool_use" and not (self.pending or self.approvals)
                ):
                    self.stop_reason = "max_tokens"
                self._end_run()
                self.on_end()
        out, self._out = self._out, []
        return out

    def frames(self, event: Event) -> Iterable[bytes]:
        return [*map(self.frame, self.feed(event)), self.last_frame if isinstance(event, Done) else b""]

    def rejoined(self, event_id: object, event: Event | None) -> Iterable[bytes]:
        return [self.ping] if event is None else self.frames(event)

    def refusal(self, error: ThreadgateError) -> bytes:
        return b""

    def too_slow(self) -> Iterable[bytes]:
        self.error = Unavailable("This stream was read too slowly, and ends here.")
        self.on_end()
        return [*map(self.frame, self._out), self.last_frame]

    def frame(self, chunk: JsonObject) -> bytes:
        return sse.encode_data(chunk)

    def tell(self, kind: str, **fields: object) -> None:
        self._out.append({"type": kind, **fields})

    def on_model_event(self, event: ModelEvent) -> None:
        match event:
            case {"delta": {"type": "text_delta", "text": text}} | {
                "content_block": {"type": "text", "text": text}
            }:
                self._say("text", text)
            case {"delta": {"type": "thinking_delta", "thinking": text}} | {
                "content_block": {"type": "thinking", "thinking": text}
            }:
                self._say("thinking", text)
            case {"delta": {"type": "citations_delta", "citation": citation}}:
                self._citations.append(citation)
            case {"type": "content_block_stop"} if self._run:
                self._run.cite(self._citations)
                self._citations = []
            case {"type": "message_start"}:
                self.seq, self._next_seq = self._next_seq, self._next_seq + 1
                self.on_step()
            case {"type": "message_delta"}:
                self.stop_reason = event["delta"]["stop_reason"]
            case {"type": "message_stop"}:
                self._end_run()

    def on_start(self, assistant_seq: int) -> None: ...

    def on_step(self) -> None:
        """A model message begins."""

    def on_run(self, run: Run) -> None: ...

    def on_words(self, run: Run, text: str) -> None: ...

    def on_run_end(self, run: Run) -> None: ...

    def on_call(self, call: ToolStarted) -> None:
        """Of one of the gateway's tools."""

    def on_result(self, result: ToolFinished) -> None: ...

    def on_end(self) -> None: ...

    def whole(self) -> JsonObject:
        """The reply that is not streamed."""
        raise NotImplementedError

    def _say(self, kind: Kind, text: str | None) -> None:
        if not text:
            return
        if self._run is None or self._run.kind != kind:
            self._end_run()
            self._run = Run(kind)
            self.on_run(self._run)
        self._run.pieces.append(text)
        self.on_words(self._run, text)

    def _end_run(self) -> None:
        if self._run is not None:
            self.on_run_end(self._run)
        self._run = None
