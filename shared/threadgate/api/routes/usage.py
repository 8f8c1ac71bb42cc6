"""/v1/usage and /v1/billing"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from operator import itemgetter
from typing import Annotated, Any, cast

from pydantic import Field

from threadgate.api.auth import MASTER
from threadgate.api.endpoint import Caller, NoBody, route
from threadgate.api.replies import account as replies
from threadgate.api.requests.fields import Amount, Body, Query, at_most
from threadgate.api.responses import Json
from threadgate.domain.errors import InvalidRequest
from threadgate.domain.ids import now_ms
from threadgate.storage.records.money.ledger import COUNTS, END_OF_TIME
from threadgate.storage.table.interface import Item

MAX_GROUPS = 1000

Moment = Annotated[int, Field(ge=0), at_most(END_OF_TIME)]


class Period(Query):
    from_ms: Moment | None = Field(None, description="By default, the start of the month, in UTC.")
    to_ms: Moment | None = Field(None, description="By default, now.")


class Credit(Body):
    amount_usd: Annotated[Amount, Field(ge=0.000001)]


async def get_usage(caller: Caller[NoBody, Period]) -> Json[replies.AccountUsage]:
    """Report usage by key, model, day, agent and end user."""
    period = caller.query()
    now = now_ms()
    to_ms = END_OF_TIME if period.to_ms is None else period.to_ms
    month = datetime.fromtimestamp(min(to_ms, now) // 1000, UTC).replace(day=1, hour=0, minute=0, second=0)
    from_ms = int(month.timestamp()) * 1000 if period.from_ms is None else period.from_ms
    if from_ms > to_ms:
        raise InvalidRequest("from_ms: is after to_ms. Both are milliseconds since 1970.")
    ledger = caller.store.ledger
    entries, of_users = await asyncio.gather(ledger.between(from_ms, to_ms), ledger.of_users(from_ms, to_ms))
    totals = _sum(entries)
    by_key: list[replies.KeyCounts] = [
        {"key_id": key_id, "key_name": name, **counts}
        for (key_id, name), counts in _groups(entries, itemgetter("key_id", "key_name"))
    ]
    by_agent: list[replies.AgentCounts] = [
        {"agent": agent, **counts} for agent, counts in _groups(entries, lambda entry: entry.get("agent"))
    ]
    by_day: list[replies.DayCounts] = [{"day": day, **counts} for day, counts in _groups(entries, _day)]
    return Json(
        {
            "from_ms": from_ms,
            "to_ms": max(now, from_ms) if period.to_ms is None else to_ms,
            "total_cost_micros": totals["cost_micros"],
            "request_count": totals["request_count"],
            "total_input_tokens": totals["input_tokens"],
            "total_output_tokens": totals["output_tokens"],
            "total_cache_creation_input_tokens": totals["cache_creation_input_tokens"],
            "total_cache_read_input_tokens": totals["cache_read_input_tokens"],
            "by_key": by_key[:MAX_GROUPS],
            "by_model": _by_model(entries),
            "by_day": sorted(by_day, key=lambda group: group["day"]),
            "by_agent": by_agent[:MAX_GROUPS],
            "by_end_user": None if of_users is None else _by_end_user([*entries, *of_users], totals),
        }
    )


async def get_key_usage(caller: Caller) -> Json[replies.KeyUsage]:
    """Report a key's usage, with its last 100 model calls."""
    key = MASTER if caller.path_id == MASTER.id else await caller.store.keys.get(caller.path_id)
    entries = await caller.store.ledger.totals(key.id)
    events = await caller.store.ledger.latest(key.id, 100)
    return Json(
        {
            "key_id": key.id,
            "key_name": key.name,
            "cap_micros": key.cap_micros,
            **_sum(entries),
            "by_model": _by_model(entries),
            "events": [_show_event(event) for event in events],
        }
    )


async def add_credit(caller: Caller[Credit]) -> Json[replies.Balance]:
    """Add credit to the wallet."""
    body = await caller.body()
    await caller.store.meters.credit(round(body.amount_usd * 1_000_000), caller.idempotency_key)
    return await get_balance(caller)


async def get_balance(caller: Caller) -> Json[replies.Balance]:
    """Read the wallet's balance."""
    micros = await caller.store.meters.balance()
    return Json({"balance_micros": micros, "unlimited": micros is None})


def _sum(entries: Sequence[Item]) -> replies.Counts:
    return cast(replies.Counts, {name: sum(entry[name] for entry in entries) for name in COUNTS})


def _groups(entries: Sequence[Item], label: Callable[[Item], Any]) -> list[tuple[Any, replies.Counts]]:
    """The dearest first."""
    groups = defaultdict(list)
    for entry in entries:
        groups[label(entry)].append(entry)
    sums = [(name, _sum(members)) for name, members in groups.items()]
    return sorted(sums, key=lambda group: (-group[1]["cost_micros"], -group[1]["request_count"]))


def _by_model(entries: Sequence[Item]) -> list[replies.ModelCounts]:
    groups = _groups(entries, itemgetter("model_slug"))[:MAX_GROUPS]
    return [{"model_slug": slug, **counts} for slug, counts in groups]


def _by_end_user(entries: Sequence[Item], totals: replies.Counts) -> list[replies.EndUserCounts]:
    """Null has the rest: calls for no end user, for one who was erased, or from the first release."""
    named = [entry for entry in entries if "end_user_id" in entry]
    of_named: Item = {**_sum(named)}
    rest: Item = {name: max(cast(int, total) - of_named[name], 0) for name, total in totals.items()}
    groups = _groups(
        [*named, rest] if rest["request_count"] else named, lambda entry: entry.get("end_user_id")
    )
    return [{"end_user_id": user, **counts} for user, counts in groups[:MAX_GROUPS]]


def _day(entry: Item) -> str:
    return datetime.fromtimestamp(entry["created_at"] // 1000, UTC).date().isoformat()


def _show_event(event: Item) -> replies.UsageEvent:
    return {
        "id": event["sk"],
        "created_at": event["created_at"],
        "thread_id": event["thread_id"],
        "request_id": event["request_id"],
        "model_slug": event["model_slug"],
        **_sum([event]),
    }


ROUTES = [
    route("tools", "GET", "/v1/usage", get_usage, admin=True),
    route("tools", "GET", "/v1/keys/{id}/usage", get_key_usage, admin=True),
    route("tools", "POST", "/v1/billing/credits", add_credit, admin=True, idempotent=True),
    route("tools", "GET", "/v1/billing/balance", get_balance, admin=True),
]
