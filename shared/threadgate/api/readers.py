"""The two readings of a turn's events: server-sent events, and one JSON reply.

A reader is called with each event, and never makes the turn wait.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, TypeAlias

from msgspec.structs import asdict
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from threadgate.api.replies.threads import TurnTotals
from threadgate.api.responses import (
    STALL_SECONDS,
    WRITE_BYTES,
    Json,
    error_body,
    error_response,
    retry_after,
    status_of,
)
from threadgate.domain import capacity, heavy
from threadgate.domain.errors import ThreadgateError
from threadgate.domain.events import (
    PIECES,
    ApprovalRequired,
    Done,
    Event,
    Failed,
    IterationStarted,
    ResultRequired,
    Started,
    ToolFinished,
    ToolStarted,
    plain,
)
from threadgate.domain.jsonio import JsonObject
from threadgate.net import sse

OPEN_SECONDS = 12.0
"""How long after a request came its stream opens at the latest. It leaves time for a cold start, and is
longer than a wait for memory or two retries, so that a refusal after either still has its status."""
PING_SECONDS = 15.0
MAX_BACKLOG_BYTES = 16 * 1024 * 1024
STREAM_HEADERS = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}

TurnResponse: TypeAlias = Annotated[Response, "a turn"]
"""Either reading. The API description knows a route that answers with a turn by this type."""

EVENT_NAMES: dict[type, str] = {
    IterationStarted: "qlaud.iteration_start",
    ToolStarted: "qlaud.tool_dispatch_start",
    ToolFinished: "qlaud.tool_dispatch_done",
    ApprovalRequired: "qlaud.approval_required",
    ResultRequired: "qlaud.tool_result_required",
}
_TOO_SLOW: JsonObject = {
    "type": "qlaud.error",
    "message": "This stream was read too slowly, and ends here. The turn goes on: read it from the thread.",
    "status": 408,
}


class Wire:
    """How a stream spells a turn's events. This one is the threads API's."""

    headers = STREAM_HEADERS
    ping = sse.encode({"type": "ping"})

    def frames(self, event: Event) -> Iterable[bytes]:
        if isinstance(event, dict) and type(pieces := event.get(PIECES)) is tuple:
            empty = {
                "type": event["type"],
                "index": event["index"],
                "delta": {"type": "text_delta", "text": ""},
            }
            return [sse.encode_each(empty, pieces)]
        if isinstance(event, Started):
            return ()
        payload = _payload(event)
        is_large = heavy.is_heavy() and heavy.is_large(payload)
        return sse.encode_in_pieces(payload) if is_large else [sse.encode(payload)]

    def rejoined(self, event_id: object, event: Event | None) -> Iterable[bytes]:
        """For a reader that may come back after this frame. None is a ping."""
        if isinstance(event, Started):
            return ()
        return f"id: {event_id}\n".encode(), *([self.ping] if event is None else self.frames(event))

    def refusal(self, error: ThreadgateError) -> bytes:
        """What would have been the HTTP error, as the event that Anthropic's SDKs raise an exception for."""
        status = status_of(error)
        return sse.encode(
            {**error_body(status, error.message), "status": status, "retry_after": retry_after(error)}
        )

    def too_slow(self) -> Iterable[bytes]:
        return self.frames(_TOO_SLOW)


class Reader:
    def __init__(self, thread_id: str | None) -> None:
        self._thread_id = thread_id
        self._first: Started | ThreadgateError | None = None
        self._expected_seq: int | None = None
        self._news = asyncio.Event()

    def expect(self, assistant_seq: int) -> None:
        self._expected_seq = assistant_seq

    def __call__(self, event: Event) -> None:
        if isinstance(self._first, Started):
            self._take(event)
        elif isinstance(event, Started):
            self._first = event
            self._take(event)
        elif isinstance(event, Failed):
            self._first = event.error
        self._news.set()

    async def response(self) -> Response:
        """Raises if the turn was refused."""
        await self._news.wait()
        if isinstance(self._first, ThreadgateError):
            raise self._first
        assert self._first is not None
        return self._named(await self._respond(), self._first.assistant_seq, self._first.replayed)

    def _named(self, response: Response, assistant_seq: int | None, replayed: bool) -> Response:
        if self._thread_id is None:
            return response
        response.headers["x-qlaud-thread-id"] = self._thread_id
        if assistant_seq is not None:
            response.headers["x-qlaud-assistant-seq"] = str(assistant_seq)
        if replayed:
            response.headers["idempotent-replayed"] = "true"
        return response

    def _take(self, event: Event) -> None:
        raise NotImplementedError

    async def _respond(self) -> Response:
        raise NotImplementedError


class JsonReader(Reader):
    _failed: Failed | None = None
    _done: Done | None = None

    def __init__(self, thread_id: str | None, **extra: object) -> None:
        super().__init__(thread_id)
        self._extra = extra

    def _take(self, event: Event) -> None:
        if isinstance(event, Failed):
            self._failed = event
        elif isinstance(event, Done):
            self._done = event

    async def _respond(self) -> Response:
        while self._done is None:
            self._news.clear()
            await self._news.wait()
        return await self._reply(self._done)

    async def _reply(self, done: Done) -> Response:
        if self._failed is None:
            return await Json.large({**done.message, **_turn_fields(done), **self._extra})
        response = error_response(self._failed.error, None, **_turn_fields(done))
        # Part of the turn is stored and its tools may have run, so an SDK must not send it again unasked.
        response.headers["x-should-retry"] = "false"
        return response


class StreamReader(Reader):
    def __init__(self, thread_id: str | None, wire: Wire | None = None) -> None:
        super().__init__(thread_id)
        self.wire = wire or Wire()
        self._backlog = bytearray()
        self._ended = self._is_early = False
        self._claim = capacity.current()
        self._counted = 0

    def __call__(self, event: Event) -> None:
        if not self._is_early:
            return super().__call__(event)
        if isinstance(event, Started):
            self._first = event
        if self._first is None and isinstance(event, Failed):
            self._backlog += self.wire.refusal(event.error)
        self._take(event)
        return self._news.set()

    async def response(self) -> Response:
        """A turn that is slow to begin gets its stream first, since a proxy would cut a silent request."""
        claim, now = capacity.current(), asyncio.get_running_loop().time()
        # However long the body took to arrive, a quick refusal keeps its status.
        opens = max((claim.began if claim else now) + OPEN_SECONDS, now + OPEN_SECONDS / 12)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(opens):
                await self._news.wait()
        if self._first is not None:
            return await super().response()
        self._is_early = True
        self._backlog += self.wire.ping
        return self._named(_EventStream(self), self._expected_seq, replayed=False)

    def _take(self, event: Event) -> None:
        if not self._ended:
            too_slow = len(self._backlog) > MAX_BACKLOG_BYTES and not isinstance(event, Done)
            for piece in self.wire.too_slow() if too_slow else self.wire.frames(event):
                self._backlog += piece
            self._ended = too_slow or isinstance(event, Done)
            if self._claim is not None and len(self._backlog) > self._counted:
                # The turn then waits sooner for its next piece of memory.
                self._claim.add(len(self._backlog) - self._counted)
                self._counted = len(self._backlog)

    async def _respond(self) -> Response:
        return _EventStream(self)

    async def write(self, send: Send) -> None:
        """Send everything that is ready at once, until the turn ends or the client stops reading."""
        try:
            while self._backlog or not self._ended:
                if not self._backlog:
                    await self._wait()
                chunk = bytes(self._backlog[:WRITE_BYTES])
                del self._backlog[:WRITE_BYTES]
                more = bool(self._backlog) or not self._ended
                async with asyncio.timeout(STALL_SECONDS):
                    await send({"type": "http.response.body", "body": chunk, "more_body": more})
                if self._backlog:
                    await asyncio.sleep(0)  # to a fast client, sending never waits
        except OSError:  # a TimeoutError too
            self._ended = True
            self._backlog.clear()

    async def _wait(self) -> None:
        try:
            async with asyncio.timeout(PING_SECONDS):
                while not (self._backlog or self._ended):
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            self._backlog += self.wire.ping


class _EventStream(Response):
    def __init__(self, reader: StreamReader) -> None:
        self.status_code, self.background = 200, None
        self.init_headers(reader.wire.headers)
        self._reader = reader

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        await self._reader.write(send)
        if self.background is not None:
            await self.background()


def _turn_fields(done: Done) -> TurnTotals:
    """What `qlaud.done` and the JSON reply both say of the whole turn."""
    usage = asdict(done.usage)
    if done.provider_uses:
        usage["server_tool_use"] = {"web_search_requests": 0, "web_fetch_requests": 0, **done.provider_uses}
    return {
        "thread_id": done.thread_id,
        "seq": done.seq,
        "cost_micros": done.cost_micros,
        "iterations": done.iterations,
        "usage": usage,
        "hit_max_iterations": done.hit_max_iterations,
        "incomplete": done.incomplete,
        "cancelled": done.cancelled,
        "pending_approvals": [plain(approval) for approval in done.pending_approvals],
        "pending_tool_calls": [asdict(call) for call in done.pending_tool_calls],
        "warnings": list(done.warnings),
    }


def _payload(event: Event) -> JsonObject:
    match event:
        case dict():
            return event
        case Failed(error, iteration):
            status = status_of(error)
            return {"type": "qlaud.error", "message": error.message, "status": status, "iteration": iteration}
        case Done():
            return {"type": "qlaud.done", **_turn_fields(event)}
    return {"type": EVENT_NAMES[type(event)], **plain(event)}
