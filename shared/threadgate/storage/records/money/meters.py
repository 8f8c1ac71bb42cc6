"""The limits on spending: a meter for each capped key and for each end user of an agent, and the wallet.

A meter is one item, with what has been spent and a hold for each model call in flight. A call first
writes its hold and is then judged on the item that comes back. Writes to one item are serial, so it
sees every hold before its own, with no transaction and no retry.
"""

import asyncio
import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from msgspec import Struct

from threadgate.domain.errors import InvalidRequest, OutOfBudget, Unavailable
from threadgate.domain.identity import ApiKey, Period
from threadgate.domain.ids import new_id, now_ms
from threadgate.storage.records.threads import lease
from threadgate.storage.records.threads.unstored import sign_of_life
from threadgate.storage.retry import persist
from threadgate.storage.table.interface import MISSING, ConditionFailed, Item, Key, Put, Table, Update
from threadgate.storage.table.shards import SHARDS

_TIDY_AFTER_MS = 20 * 60_000


_COUNTERS: dict[Period, str] = {"day": "spent_%Y-%m-%d", "month": "spent_%Y-%m", "total": "spent"}
_AGAIN = {
    "day": " It starts again at midnight, UTC.",
    "month": " It starts again with the next month, in UTC.",
}


def start_of(period: Period) -> int:
    """In epoch milliseconds."""
    day = _now().replace(hour=0, minute=0, second=0, microsecond=0)
    return (
        0 if period == "total" else int((day if period == "day" else day.replace(day=1)).timestamp()) * 1000
    )


class Meter(Struct):
    key: Key
    cap_micros: int | None
    """None for the wallet, whose item holds its own limit."""
    period: Period = "total"
    is_a_users: bool = False
    past: Sequence[str] = ()
    """The counters of earlier periods that its item was seen to have."""

    def spent(self, item: Item) -> int:
        return int(item.get(_counter(self.period), 0))

    def counters(self) -> list[str]:
        """A user's has one for each kind of period, since the agent's next version may go by another."""
        return [*map(_counter, _COUNTERS if self.is_a_users else {self.period, "total"})]

    def refusal(self, item: Item) -> OutOfBudget:
        limit = self.limit(item)
        used = "is used up" if self.spent(item) >= limit else "is taken by turns that are still running"
        if self.cap_micros is None:
            return OutOfBudget(f"The wallet's balance {used}. Add to it with POST /v1/billing/credits.")
        again = _AGAIN.get(self.period, "")
        if self.is_a_users:
            return OutOfBudget(f"This user's budget of ${limit / 1e6:g} for the agent {used}.{again}")
        return OutOfBudget(
            f"This key's cap of ${limit / 1e6:g} {used}.{again} Raise it with PATCH /v1/keys/:id."
        )

    def taken(self, others: Iterable["_Hold"], own: int) -> int:
        """A limit may be overshot by one call, so one hold is not counted.

        On a cap that is the new call's own. On the wallet it is the largest: then a capped key, whose holds
        are under its cap but for one, keeps no more than its cap from the other keys.
        """
        holds = [own, *(hold.micros for hold in others)]
        return sum(holds) - (max(holds) if self.cap_micros is None else own)

    def limit(self, item: Item) -> int:
        return int(item["credit"]) if self.cap_micros is None else self.cap_micros


class Meters:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account
        self.wallet = Key(f"{account}#wallet", "meter")

    def of(self, key: ApiKey, has_wallet: bool) -> list[Meter]:
        """The meters that `key` spends against. Most turns have none, and then write to none."""
        meters = [] if key.cap_micros is None else [Meter(self.cap(key.id), key.cap_micros, key.period)]
        return [*meters, Meter(self.wallet, None)] if has_wallet else meters

    def of_user(self, agent: str, user: str, cap_micros: int, period: Period) -> Meter:
        return Meter(
            Key(f"{self._account}#budget#{agent}#{user}", "meter"), cap_micros, period, is_a_users=True
        )

    def wallet_sign(self, shard: str) -> Key:
        """Exists once the wallet does. Every turn looks, which would be too many reads for one item."""
        return Key(f"{self._account}#has-wallet#{shard}", "sign")

    def wallet_signs(self) -> list[Put]:
        return [Put(self.wallet_sign(shard), {}) for shard in SHARDS]

    async def reserve(
        self, meters: Sequence[Meter], holder: lease.Lease, micros: int, *, may_overshoot: bool = True
    ) -> None:
        """Hold `micros` on every meter, or raise OutOfBudget. Either way, settle or release afterwards."""
        # A user's meter adds no round trip. The wallet waits for the cap, so a spent key holds none of it.
        chains = [
            [meter for meter in meters if meter.is_a_users is is_a_users] for is_a_users in (True, False)
        ]
        holds = (self._hold(chain, holder, micros, may_overshoot) for chain in chains if chain)
        for failure in filter(None, await asyncio.gather(*holds, return_exceptions=True)):
            raise failure

    async def _hold(
        self, meters: Sequence[Meter], holder: lease.Lease, micros: int, may_overshoot: bool
    ) -> None:
        holder.has_holds = True
        hold = f"{micros} {now_ms()} {holder.thread_id}"
        for meter in meters:
            item = await persist(partial(self._table.update, Update(meter.key, set={_name(holder.id): hold})))
            others = {name: _Hold.read(v) for name, v in item.items() if name.startswith("hold_")}
            del others[_name(holder.id)]
            current = meter.counters()
            meter.past = [name for name in item if name.startswith("spent_") and _is_past(name, current)]
            room = meter.limit(item) - meter.spent(item) - (0 if may_overshoot else micros)
            is_full = 0 < room <= meter.taken(others.values(), micros)
            await self._drop_lapsed(meter, others, lease.LEASE_SECONDS * 1000 if is_full else _TIDY_AFTER_MS)
            if meter.taken(others.values(), micros) >= room:
                raise meter.refusal(item)

    def settle(self, meters: Sequence[Meter], holder: lease.Lease, cost_micros: int) -> list[Update]:
        return [
            Update(
                m.key, dict.fromkeys([_name(holder.id), *m.past]), dict.fromkeys(m.counters(), cost_micros)
            )
            for m in meters
        ]

    async def release(self, meters: Sequence[Meter], holder: lease.Lease) -> None:
        """If this fails, the holds lapse by themselves."""
        for meter in meters:
            with suppress(Unavailable):
                await persist(partial(self._table.update, Update(meter.key, set={_name(holder.id): None})))

    async def start_cap(self, key_id: str, period: Period, spent_micros: int) -> None:
        """A key has no meter while it has no cap, so a new cap or period starts from what the ledger says."""
        await self._table.write(Update(self.cap(key_id), set={_counter(period): spent_micros}))

    async def balance(self) -> int | None:
        """None until the first credit."""
        item = await self._table.get(self.wallet)
        return None if item is None else int(item["credit"] - item.get("spent", 0))

    async def credit(self, micros: int, idempotency_key: str | None) -> None:
        name = hashlib.sha256((idempotency_key or new_id("credit")).encode()).hexdigest()
        entry = Put(
            Key(f"{self._account}#credits", name), {"micros": micros, "created_at": now_ms()}, [MISSING]
        )
        signs = self.wallet_signs()
        try:
            await persist(
                lambda: self._table.write(entry, Update(self.wallet, add={"credit": micros}), *signs)
            )
        except ConditionFailed:
            if (await self._table.get(entry.key) or {}).get("micros") != micros:
                raise InvalidRequest("Idempotency-Key: was used for another amount. Use a new one.") from None

    async def _drop_lapsed(self, meter: Meter, holds: dict[str, "_Hold"], min_age_ms: float) -> None:
        """A hold lapses with its turn's lease, so it needs no renewing of its own."""
        old = {name: hold for name, hold in holds.items() if now_ms() - hold.since > min_age_ms}
        threads = await self._table.get_many([sign_of_life(self._account, h.thread_id) for h in old.values()])
        alive = {_name(holder) for thread in threads if (holder := lease.holder_of(thread))}
        if lapsed := [name for name in old if name not in alive][:100]:
            await persist(partial(self._table.update, Update(meter.key, set=dict.fromkeys(lapsed))))
        for name in old.keys() - alive:
            del holds[name]

    def cap(self, key_id: str) -> Key:
        return Key(f"{self._account}#cap#{key_id}", "meter")


class _Hold(Struct, frozen=True):
    micros: int
    since: int
    thread_id: str

    @staticmethod
    def read(text: str) -> "_Hold":
        micros, since, thread_id = text.split()
        return _Hold(int(micros), int(since), thread_id)


def without_holds(meter: Item) -> Item:
    return {name: value for name, value in meter.items() if not name.startswith("hold_")}


def _now() -> datetime:
    return datetime.fromtimestamp(now_ms() / 1000, UTC)


def _counter(period: Period) -> str:
    return _now().strftime(_COUNTERS[period])


def _is_past(name: str, current: Sequence[str]) -> bool:
    """Not one that is later, which an instance whose clock is ahead has begun."""
    return any(len(name) == len(each) and name < each for each in current)


def _name(lease_id: str) -> str:
    return f"hold_{lease_id[-16:]}"
