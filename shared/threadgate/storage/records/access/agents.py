"""Agents, with each version that they have had."""

from collections.abc import Sequence
from contextlib import suppress

from msgspec import json
from msgspec.structs import replace

from threadgate.domain import heavy
from threadgate.domain.agents import Agent
from threadgate.domain.errors import Conflict, InvalidRequest, NotFound
from threadgate.domain.ids import new_id, now_ms
from threadgate.storage.table.interface import (
    MISSING,
    Condition,
    ConditionFailed,
    Delete,
    Is,
    Item,
    Key,
    Put,
    Range,
    Table,
)
from threadgate.storage.table.paging import Page, cut
from threadgate.storage.table.shards import SHARDS

MAX_AGENT_BYTES = 256 * 1024
_MOST_KEPT = 128
_TRIES = 20


class Agents:
    def __init__(self, table: Table, account: str) -> None:
        self._table = table
        self._account = account
        self._partition = f"{account}#agents"
        self._kept: dict[str, tuple[str, Agent]] = {}

    def stamp_of(self, shard: str) -> Key:
        """Changes with any agent. Every turn looks, which would be too many reads for one item."""
        return Key(f"{self._account}#agent-stamp#{shard}", "stamp")

    def restamp(self) -> list[Put]:
        stamp = new_id("ver")
        return [Put(self.stamp_of(shard), {"stamp": stamp}) for shard in SHARDS]

    async def current(self, name: str, stamp: str) -> Agent | None:
        """With no read, while the `stamp` that this request began with is that of the copy in memory."""
        if (kept := self._kept.get(name)) and kept[0] == stamp:
            return kept[1]
        for agent in await self.get_many([name]):
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            self._kept[name] = stamp, agent
            return agent
        return None

    async def get(self, name: str, version: int | None = None) -> Agent:
        if not (found := await self.get_many([name])):
            raise NotFound("No such agent. GET /v1/agents lists their names.")
        if version is None:
            return found[0]
        if (item := await self._table.get(self._version(name, version))) is None:
            raise NotFound(f"No such version. This agent's run from 1 to {found[0].version}.")
        return _read(item)

    async def get_many(self, names: Sequence[str]) -> Sequence[Agent]:
        keys = [Key(self._partition, name) for name in names if 0 < len(name) <= 64]
        return await heavy.run_on(items := await self._table.get_many(keys), list, map(_read, items))

    async def all(self) -> Sequence[Agent]:
        return [_read(item) async for item in self._table.query(Range(self._partition), 100)]

    async def page(self, limit: int, cursor: str | None) -> Page[Agent]:
        """By name."""
        span = Range(self._partition, f"{cursor[:64]}!" if cursor else "!")
        page = cut(await self._table.first(span, limit + 1), limit, "sk")
        return Page([*map(_read, page.items)], page.next_cursor)

    async def add(self, agent: Agent) -> Agent:
        """Rows name an agent by its version, so one that takes a deleted one's name counts on from there."""
        for _ in range(_TRIES):
            if await self.get_many([agent.name]):
                raise Conflict(f"name: an agent called '{agent.name}' already exists. Replace it with PUT.")
            with suppress(ConditionFailed):
                return await self._put(replace(agent, created_at=now_ms()), MISSING)
        raise _contended()

    async def replace(self, agent: Agent) -> Agent:
        for _ in range(_TRIES):
            old = await self.get(agent.name)
            with suppress(ConditionFailed):
                return await self._put(
                    replace(agent, created_at=old.created_at), Is("version", "=", old.version)
                )
        raise _contended()

    async def delete(self, name: str) -> None:
        await self._table.write(Delete(Key(self._partition, name)), *self.restamp())

    async def _put(self, agent: Agent, when: Condition) -> Agent:
        newest = await self._table.first(Range(self._version(agent.name, 0).pk, descending=True), 1)
        agent = replace(agent, version=newest[0]["version"] + 1 if newest else 1, updated_at=now_ms())
        if len(data := json.encode(agent)) > MAX_AGENT_BYTES:
            raise InvalidRequest(
                f"The agent is over {MAX_AGENT_BYTES // 1024} KiB. Shorten its system prompt."
            )
        item: Item = {"version": agent.version, "agent": data.decode()}
        await self._table.write(
            Put(Key(self._partition, agent.name), item, when=[when]),
            Put(self._version(agent.name, agent.version), item, when=[MISSING]),
            *self.restamp(),
        )
        return agent

    def _version(self, name: str, version: int) -> Key:
        return Key(f"{self._account}#agent#{name}", f"{version:010d}")


def _read(item: Item) -> Agent:
    return json.decode(item["agent"], type=Agent)


def _contended() -> Conflict:
    return Conflict("The agent is being changed by other requests. Try again.")
