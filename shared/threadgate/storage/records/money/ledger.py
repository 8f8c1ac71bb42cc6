"""What each model call cost: an event, and running totals by day, by key and by end user.

No item is shared by all turns. Each process adds to totals of its own slot, and a report sums the slots.
"""

import asyncio
import secrets
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

from msgspec import Struct, field
from msgspec.structs import asdict

from threadgate.domain.identity import ApiKey, user_digest
from threadgate.domain.ids import created_ms, first_id_at, new_sorted_id
from threadgate.domain.messages import Usage
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import (
    MISSING,
    ConditionFailed,
    Item,
    Key,
    Put,
    Range,
    Table,
    Update,
    Write,
)
from threadgate.storage.table.shards import SHARDS, first_ranked, in_every_shard

DAY_MS = 86_400_000
COUNTS = ("cost_micros", "request_count", *Usage.__match_args__)
END_OF_TIME = 10**13
MAX_USER_DAYS = 100_000

_SLOTS = 256


class Charge(Struct, frozen=True):
    key: ApiKey
    model: str
    usage: Usage
    cost_micros: int
    thread_id: str
    request_id: str
    agent: str | None = None
    end_user_id: str | None = None
    id: str = field(default_factory=lambda: new_sorted_id("use"))


class Ledger:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account
        self._slot = secrets.randbelow(_SLOTS)

    @property
    def _shard(self) -> str:
        return SHARDS[self._slot % len(SHARDS)]

    def writes(self, charge: Charge) -> list[Write]:
        """For one transaction. The event's condition is what keeps a repeat from counting twice."""
        event: Item = {
            "thread_id": charge.thread_id,
            "request_id": charge.request_id,
            "created_at": created_ms(charge.id),
            "by_key": self._name("usage", charge.key.id, self._shard),
            "rank": charge.id,
            "key_id": charge.key.id,
            "key_name": charge.key.name,
            "model_slug": charge.model,
            "agent": charge.agent,
            "end_user_id": charge.end_user_id,
            "cost_micros": charge.cost_micros,
            "request_count": 1,
            **asdict(charge.usage),
        }
        place = Key(self._name("usage", self._shard), charge.id)
        return [Put(place, event, when=[MISSING]), *self.totalling(event)]

    def totalling(self, event: Item) -> list[Update]:
        """What must be written with an event."""
        day, key_id, model = event["created_at"] // DAY_MS, event["key_id"], event["model_slug"]
        names = {name: event[name] for name in ("key_id", "key_name", "model_slug")}
        counts = {name: event[name] for name in COUNTS}
        agent, user, dated = event.get("agent"), event.get("end_user_id"), {"created_at": day * DAY_MS}
        slot = f"{self._slot}/{agent}" if agent else self._slot
        daily = Key(self._name("days", self._shard), f"{day:06d}#{key_id}#{slot}#{model}")
        ever = Key(self._name("totals", key_id, self._shard), f"{self._slot}#{model}")
        updates = [Update(daily, {**names, **dated, "agent": agent}, counts), Update(ever, names, counts)]
        if user:
            digest = user_digest(user)
            own = Key(self._name("user-days", digest[0]), f"{day:06d}#{digest}")
            updates.append(Update(own, {**dated, "end_user_id": user}, counts))
        return updates

    async def record(self, writes: Sequence[Write]) -> None:
        """Make a charge that could not go in with its row, unless it did after all."""
        with suppress(ConditionFailed):
            await persist(lambda: self._table.write(*writes))

    async def between(self, from_ms: int, to_ms: int) -> list[Item]:
        """Entries that add up to the period, both ends included: days where they are whole, else events."""
        first_day, end_day = _whole_days(from_ms, to_ms)
        if first_day >= end_day:
            spans = [_events(from_ms, to_ms + 1)]
        else:
            spans = [
                _events(from_ms, first_day * DAY_MS),
                ("days", f"{first_day:06d}", f"{end_day:06d}"),
                _events(end_day * DAY_MS, to_ms + 1),
            ]
        return await self._all(
            [Range(self._name(kind), low, high) for kind, low, high in spans if low < high]
        )

    async def of_users(self, from_ms: int, to_ms: int) -> list[Item] | None:
        """Each end user's total for each of the period's whole days, or None if those are too many."""
        first_day, end_day = _whole_days(from_ms, to_ms)
        spans = in_every_shard(Range(self._name("user-days"), f"{first_day:06d}", f"{end_day:06d}"))
        most = MAX_USER_DAYS // len(SHARDS)
        found = await asyncio.gather(*(self._table.first(span, most + 1) for span in spans))
        return None if any(len(items) > most for items in found) else [*chain(*found)]

    async def spent(self, key_id: str, since_ms: int) -> int:
        """Since the start of a day."""
        entries = await (self.between(since_ms, END_OF_TIME) if since_ms else self.totals(key_id))
        return sum(entry["cost_micros"] for entry in entries if entry["key_id"] == key_id)

    async def totals(self, key_id: str) -> list[Item]:
        """Entries that add up to all that the key has ever used."""
        return await self._all([Range(self._name("totals", key_id))])

    async def latest(self, key_id: str, limit: int) -> list[Item]:
        span = Range(self._name("usage", key_id), descending=True, index="by_key")
        entries = await first_ranked(self._table, in_every_shard(span), limit)
        return await self._table.get_many([Key(entry["pk"], entry["sk"]) for entry in entries])

    async def _all(self, spans: Sequence[Range]) -> list[Item]:
        async def read(span: Range) -> list[Item]:
            return [item async for item in self._table.query(span, 5000)]

        found = await asyncio.gather(*(read(shard) for span in spans for shard in in_every_shard(span)))
        return [item for items in found for item in items]

    def _name(self, *parts: object) -> str:
        return "#".join(map(str, [self._account, *parts]))


def _whole_days(from_ms: int, to_ms: int) -> tuple[int, int]:
    """The first, and the one after the last."""
    return -(-from_ms // DAY_MS), (to_ms + 1) // DAY_MS


def _events(from_ms: int, before_ms: int) -> tuple[str, str, str]:
    return "usage", first_id_at("use", from_ms), first_id_at("use", before_ms)
