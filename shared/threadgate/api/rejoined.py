"""The stream of a reader that rejoins a turn: the same frames, each with an id to go on from."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, TypeAlias

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from threadgate.api import readers
from threadgate.api.endpoint import Caller
from threadgate.api.responses import STALL_SECONDS, WRITE_BYTES
from threadgate.dispatch.dispatcher import WIND_DOWN_SECONDS
from threadgate.dispatch.following import Follower, Place
from threadgate.domain import heavy
from threadgate.domain.errors import NotFound, Unavailable
from threadgate.domain.events import Event

OPEN_SECONDS = 2.0
"""How long the stream's head waits for the first events, since a turn may be about to begin."""
OUTAGE_SECONDS = 20.0
_FIRST_POLL, _SLOWEST_POLL = 0.1, 0.4

RejoinResponse: TypeAlias = Annotated[Response, "a rejoined turn"]


class Rejoined(Response):
    """It ends without `qlaud.done` only where another request, with the last id, could do better."""

    def __init__(
        self, caller: Caller, follower: Follower, wire: readers.Wire | None = None, first: bytes = b""
    ) -> None:
        """`first` are frames to send before any that the follower gives."""
        self.status_code, self.background = 200, None
        self._wire, self._first = wire or readers.Wire(), first
        self.init_headers({**self._wire.headers, "x-qlaud-thread-id": caller.thread.id})
        self._gateway = caller.gateway
        seconds_left = None if caller.deadline is None else caller.deadline - time.time()
        self._follower = follower
        self._clock = asyncio.get_running_loop().time
        self._until = None if seconds_left is None else self._clock() + seconds_left - WIND_DOWN_SECONDS
        self._read_at = self._clock()
        self._has_opened = False
        self._ping_at = self._clock() + (OPEN_SECONDS if follower.place.batch == 0 else 0)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        left = asyncio.create_task(until_disconnect(receive))
        try:
            with suppress(OSError):  # a TimeoutError too
                if scope["method"] != "HEAD":
                    await self._relay(send, left)
                await self._send(send, b"", more=False)
        finally:
            left.cancel()
        if self.background is not None:
            await self.background()

    async def _relay(self, send: Send, left: asyncio.Task[None]) -> None:
        pause = _FIRST_POLL
        if self._first:
            await self._send(send, self._first)
        while not (self._follower.has_ended or left.done() or self._is_time_to_stop()):
            is_last_look = self._gateway.dispatcher.is_closed
            with self._gateway.capacity.claim():  # for one batch, however long the turn is
                sent = await self._pass_on(send)
            if sent:
                pause = _FIRST_POLL
                continue
            if is_last_look:
                return
            if self._clock() >= self._ping_at:
                await self._send(send, self._framed([(self._follower.place, None)]))
            await asyncio.wait([left], timeout=pause)
            pause = min(pause * 1.3, _SLOWEST_POLL)

    async def _pass_on(self, send: Send) -> bool:
        try:
            events = await self._follower.next()
        except NotFound as deleted:
            events = self._follower.broken_off(deleted)
        except Unavailable:
            return False
        if body := await heavy.run(self._framed, events):
            await self._send(send, body)
        self._read_at = self._clock()
        return bool(events)

    def _is_time_to_stop(self) -> bool:
        now = self._clock()
        return now - self._read_at > OUTAGE_SECONDS or (self._until is not None and now > self._until)

    async def _send(self, send: Send, body: bytes, *, more: bool = True) -> None:
        if not self._has_opened:
            self._has_opened = True
            if assistant_seq := self._follower.standing.assistant_seq:
                self.headers["x-qlaud-assistant-seq"] = str(assistant_seq)
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        for at in range(0, len(body) or 1, WRITE_BYTES):
            async with asyncio.timeout(STALL_SECONDS):
                await send(
                    {"type": "http.response.body", "body": body[at : at + WRITE_BYTES], "more_body": more}
                )
        self._ping_at = self._clock() + readers.PING_SECONDS

    def _framed(self, events: Sequence[tuple[Place, Event | None]]) -> bytes:
        return b"".join(piece for place, event in events for piece in self._wire.rejoined(place, event))


async def until_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
