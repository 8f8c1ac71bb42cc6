"""Keeps a turn's events in memory, and writes them down once a reader has asked for them."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

from msgspec import Raw, Struct, json
from msgspec.structs import replace

from threadgate.dispatch.bookkeeping.stored_events import JOIN_UP_TO, JOINABLE, delta_event, dump, load
from threadgate.domain import capacity, heavy, json_pieces, jsonio
from threadgate.domain.errors import TooLarge, Unavailable
from threadgate.domain.events import PIECES, Done, Event, Failed, ToolStarted
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Usage
from threadgate.storage.records.threads.event_log import EventLog
from threadgate.storage.table.interface import Put

FLUSH_SECONDS = 0.2
MAX_KEPT_BYTES = 64 * 1024 * 1024
EXACT_BYTES = 512 * 1024
"""Once so much is kept, deltas are joined, since each takes far more memory than its text."""

DIED = Unavailable("This turn was cut off before its end. What it had done is stored: send a new turn.")
GAP = "Part of this stream is missing. The turn itself is not affected: read it from the thread."

_BATCH_BYTES = 96 * 1024
_RUN_BYTES = 16 * 1024
_PIECE_BYTES = 64
_EVENT_BYTES = 512


class _Run(Struct):
    """Deltas of one kind, one after another in one block."""

    index: int
    kind: str
    pieces: list[str]
    size: int = 0


class Standing(Struct, frozen=True, array_like=True):
    """What a turn has stored and spent, from which a reader can tell its end if it dies."""

    assistant_seq: int = 0
    """Of its first message, or 0 until it has begun."""
    seq: int = 0
    iteration: int = 0
    cost_micros: int = 0
    usage: Usage = Usage()
    provider_uses: dict[str, int] = {}

    @classmethod
    def read(cls, stored: str) -> Self:
        return json.decode(stored, type=cls)

    def stored(self) -> str:
        return json.encode(self).decode()

    def cut_off(self, thread_id: str) -> tuple[Failed, Done]:
        done = Done(
            thread_id=thread_id,
            seq=self.seq,
            message={},
            usage=self.usage,
            provider_uses=self.provider_uses,
            cost_micros=self.cost_micros,
            iterations=self.iteration,
            hit_max_iterations=False,
            incomplete=True,
            cancelled=False,
            pending_approvals=(),
        )
        return Failed(DIED, self.iteration), done


def read_batch(stored: Sequence[JsonObject]) -> list[Event]:
    events: list[Event] = []
    for each in stored:
        if each["kind"] == "deltas":
            events += (delta_event(each["index"], each["type"], piece) for piece in each["pieces"])
        else:
            events.append(load(each))
    return events


class Scribe:
    """A log that cannot be written costs its readers some events, and never costs the turn anything."""

    def __init__(self, log: EventLog, turn: str, *, is_idle: bool = False) -> None:
        self.standing = Standing().stored()
        self._log = log
        self._turn = turn
        self._claim = capacity.current()
        self._kept: list[Event | _Run] = []
        self._size = 0
        self._unwritten: list[list[Raw]] = []
        self._unwritten_size = 0
        self._number = 1
        """Of the next batch."""
        self._writing = asyncio.Lock()
        self._writer: asyncio.Task[None] | None = None
        self._has_stopped = is_idle

    def note(self, event: Event) -> None:
        if self._has_stopped:
            return
        if not isinstance(event, dict):
            # A call's input is its row's, and is counted with that.
            self._keep(event, 0 if isinstance(event, ToolStarted) else _size(dump(event)))
        elif pieces := _pieces(event):
            self._add_pieces(event["index"], event["delta"]["type"], pieces)
        elif event["type"] != "ping":
            self._keep(event, _size(event))
        if self._size + self._unwritten_size > MAX_KEPT_BYTES:
            self._stop(Failed(TooLarge(GAP), 0))

    def begin(self) -> None:
        """A reader has asked."""
        if self._writer is None:
            self._writer = asyncio.create_task(self._keep_writing())

    async def beside_save(self, standing: str, ending: Sequence[Event]) -> Put:
        """The batch that goes in with a write of the turn, so that an ending is told only if it is true."""
        self.begin()
        async with self._writing:
            if ending:
                self.close()  # a later batch that came first would make readers pass over this one
            try:
                await self._flush()
            except Unavailable:
                self._number += 1  # that batch may have been written
                self._unwritten.clear()
                self._stop(Failed(Unavailable(GAP), 0))
            events = [*self._kept, *ending] if ending else []
            self._number += 1
            return await self._log.batch(
                self._turn, self._number - 1, await heavy.run(list, map(_encode, events)), standing
            )

    def close(self) -> None:
        if self._writer is not None:
            self._writer.cancel()

    async def _keep_writing(self) -> None:
        while True:
            with suppress(Unavailable):
                async with self._writing:
                    await self._flush()
            await asyncio.sleep(FLUSH_SECONDS)

    async def _flush(self) -> None:
        """A batch is tried again unchanged, since a reader may already have ids in it."""
        kept, self._kept = self._kept, []
        self._unwritten_size, self._size = self._unwritten_size + self._size, 0
        self._unwritten += await heavy.run(list, _batches(kept))
        while self._unwritten:
            batch = await self._log.batch(self._turn, self._number, self._unwritten[0], self.standing)
            if not await self._log.write(batch):  # a reader has given the turn up for dead
                self._unwritten.clear()
                self._stop()
                break
            del self._unwritten[0]
            self._number += 1
        self._give(self._unwritten_size)
        self._unwritten_size = 0

    def _add_pieces(self, index: int, kind: str, pieces: Sequence[str]) -> None:
        run = self._kept[-1] if self._kept else None
        if not (isinstance(run, _Run) and (run.index, run.kind) == (index, kind) and run.size < _RUN_BYTES):
            self._keep(run := _Run(index, kind, []), 0)
        size = sum(map(len, pieces))
        if self._size < EXACT_BYTES:
            run.pieces += pieces
            size += _PIECE_BYTES * len(pieces)
        elif run.pieces and len(run.pieces[-1]) < JOIN_UP_TO:
            run.pieces[-1] += "".join(pieces)
        else:
            run.pieces.append("".join(pieces))
        run.size += size
        self._count(size)

    def _keep(self, event: Event | _Run, size: int) -> None:
        self._kept.append(event)
        self._count(size + _EVENT_BYTES)

    def _stop(self, *last: Event) -> None:
        self._has_stopped, self._kept = True, [*last]
        self._give(self._size)
        self._size = 0

    def _count(self, size: int) -> None:
        self._size += size
        if self._claim is not None:
            self._claim.add(size)

    def _give(self, size: int) -> None:
        if self._claim is not None and size:
            self._claim.give(size)


def _pieces(event: JsonObject) -> Sequence[str]:
    """The texts of a delta that holds nothing else."""
    if event["type"] != "content_block_delta":
        return ()
    if type(pieces := event.get(PIECES)) is tuple:
        return pieces
    delta = event["delta"]
    text = delta.get(JOINABLE.get(delta["type"], ""))
    return (text,) if delta["type"] in JOINABLE and type(text) is str and len(delta) == 2 else ()


def _size(value: Any) -> int:
    return sum(map(len, json_pieces.pieces(value))) if heavy.is_heavy() else len(jsonio.dump_bytes(value))


def _encode(event: Event | _Run) -> Raw:
    if isinstance(event, _Run):
        plain = {"kind": "deltas", "index": event.index, "type": event.kind, "pieces": event.pieces}
    else:
        plain = dump(replace(event, message={}) if isinstance(event, Done) else event)
    return Raw(json_pieces.encode(plain))


def _batches(events: Sequence[Event | _Run]) -> Iterator[list[Raw]]:
    batch: list[Raw] = []
    size = 0
    for encoded in map(_encode, events):
        if batch and size + len(encoded) > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
        batch.append(encoded)
        size += len(encoded)
    if batch:
        yield batch
