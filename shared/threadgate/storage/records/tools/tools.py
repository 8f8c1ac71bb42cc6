"""Registered tools and MCP servers, and their rate limits."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress

from threadgate.domain import heavy, jsonio
from threadgate.domain.errors import Conflict, InvalidRequest, NotFound
from threadgate.domain.identity import user_digest
from threadgate.domain.ids import is_id, new_id
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.tools import MCP, Tool
from threadgate.storage.table.interface import (
    FORMAT_3,
    MISSING,
    ConditionFailed,
    Delete,
    Is,
    Item,
    Key,
    Put,
    Range,
    Table,
    Update,
    Write,
)
from threadgate.storage.table.paging import Page, read_page, size_of
from threadgate.storage.vault.envelope import DoesNotOpen, Vault

MAX_TOOL_BYTES = 256 * 1024
SERVER_PREFIX = "mcp"


class Tools:
    def __init__(self, table: Table, vault: Vault, account: str) -> None:
        self._table = table
        self._vault = vault
        self._account = account
        self._partition = f"{account}#tools"
        self._stamp = Key(f"{account}#tool-stamp", "stamp")

    async def stamp(self) -> str:
        """Changes whenever a tool or server does, so one small read tells whether a copy of them is good."""
        item = await self._table.get(self._stamp)
        return item["stamp"] if item else ""

    async def add(self, tool: Tool, *also: Write) -> None:
        try:
            await self._table.write(
                self.claim(tool.name, tool.id),
                Put(Key(self._partition, tool.id), _write(tool)),
                self.restamp(),
                *also,
            )
        except ConditionFailed:
            raise Conflict(
                f"name: a tool or MCP server called '{tool.name}' already exists. "
                "Choose another name, or delete that one. To replace a tool, use PUT /v1/tools/:id."
            ) from None

    async def replace(self, tool: Tool, *also: Write) -> bool:
        """Store the next revision; False if the tool has changed or gone since the last was read."""
        unchanged = Is("revision", "=", tool.revision - 1)
        with suppress(ConditionFailed):
            await self._table.write(
                Put(Key(self._partition, tool.id), _write(tool), when=[unchanged]), self.restamp(), *also
            )
            return True
        return False

    async def delete(self, tool: Tool, *also: Write) -> None:
        # If another request has deleted or renamed it, the name may already be a new tool's.
        record = Delete(Key(self._partition, tool.id), when=[Is("name", "=", tool.name)])
        try:
            await self._table.write(record, Delete(self._name(tool.name)), self.restamp(), *also)
        except ConditionFailed:
            for renamed in await self.get_many([tool.id]):
                await self.delete(renamed, *also)

    async def check(self, tool: Tool) -> None:
        """Raise as storing it would, for its size or its name."""
        _write(tool)
        holder = await self._table.get(self._name(tool.name))
        if holder is not None and holder["tool_id"] != tool.id:
            raise Conflict(f"name: '{tool.name}' already exists. Choose another name, or delete that one.")

    def renaming(self, old: Tool, new: Tool) -> Sequence[Write]:
        """What `replace` must also write."""
        return [] if new.name == old.name else [self.claim(new.name, new.id), Delete(self._name(old.name))]

    def claim(self, name: str, tool_id: str) -> Put:
        """What keeps a name unique."""
        return Put(self._name(name), {"tool_id": tool_id}, when=[MISSING])

    async def get(self, tool_id: str) -> Tool:
        for tool in await self.get_many([tool_id]):
            return tool
        raise NotFound("No such tool. GET /v1/tools lists their ids.")

    async def get_many(self, tool_ids: Sequence[str]) -> Sequence[Tool]:
        keys = [Key(self._partition, tool_id) for tool_id in tool_ids if is_id(tool_id)]
        return await _read_all(await self._table.get_many(keys))

    async def all(self) -> Sequence[Tool]:
        """Servers too."""
        return await _read_all([item async for item in self._table.query(Range(self._partition), 500)])

    async def servers(self, limit: int, cursor: str | None) -> Page[Tool]:
        return await self._page(SERVER_PREFIX, limit, cursor)

    async def list(self, limit: int, cursor: str | None) -> Page[Tool]:
        return await self._page("tool", limit, cursor)

    async def whole_config(self, tool: Tool) -> JsonObject:
        """With its secrets."""
        if tool.sealed is None:
            return tool.config
        try:
            config: JsonObject = jsonio.loads(await self._vault.open(tool.id, tool.sealed))
        except DoesNotOpen:
            remedy = f"send its whole definition again with PUT /v1/tools/{tool.id}"
            if tool.provider == MCP:
                remedy = f"DELETE /v1/mcp-servers/{tool.id} and register the server again"
            raise DoesNotOpen(f"'{tool.name}'", remedy) from None
        return config

    async def admit(self, tool_id: str, per_minute: int, end_user_id: str | None = None) -> bool:
        """Count a call in the tool's minute or a user's, which starts with a call; False if it is full."""
        whose = "" if end_user_id is None else f"#{user_digest(end_user_id)}"
        key = Key(f"{self._account}#rate#{tool_id}{whose}", "minute")
        count = Update(key, add={"calls": 1}, when=[Is("calls", "<", per_minute)])
        start = Put(key, {"calls": 1, "expires": math.ceil(time.time()) + 60}, when=[MISSING])
        # The second count is for a call that lost the race to start the minute.
        for write in (count, start, count):
            with suppress(ConditionFailed):
                await self._table.write(write)
                return True
        return False

    async def _page(self, prefix: str, limit: int, cursor: str | None) -> Page[Tool]:
        if cursor is not None and not cursor.startswith(f"{prefix}_"):
            raise InvalidRequest("cursor: pass the next_cursor of the previous page, unchanged.")
        span = Range(self._partition, f"{prefix}_", f"{prefix}_~")
        return await read_page(self._table, span, limit, cursor, _read)

    def restamp(self) -> Put:
        """To be written with, or after, any change to tools or servers."""
        return Put(self._stamp, {"stamp": new_id("ver")})

    def _name(self, name: str) -> Key:
        return Key(f"{self._account}#tool-names", name)


def _write(tool: Tool) -> Item:
    item: Item = {
        "name": tool.name,
        "description": tool.description,
        "provider": tool.provider,
        "input_schema": jsonio.dumps(tool.input_schema),
        "config": jsonio.dumps(tool.config),
        "sealed": tool.sealed,
        "rate_limit_per_minute": tool.rate_limit_per_minute,
        "requires_approval": tool.requires_approval,
        "created_at": tool.created_at,
        "updated_at": tool.updated_at,
        "revision": tool.revision,
        "makes_references": tool.makes_references or None,
        "auth_mode": tool.auth_mode,
        "trusted_output": tool.trusted_output or None,
    }
    gates = (tool.requires_approval, tool.config.get("requires_approval") if tool.provider == MCP else None)
    is_new = any(isinstance(gate, str | dict) for gate in gates)
    if is_new or tool.approver != "anyone" or tool.rate_limit_scope != "tool":
        item |= {"v": FORMAT_3, "approver": tool.approver, "rate_limit_scope": tool.rate_limit_scope}
    if size_of(item) + len(tool.sealed or b"") > MAX_TOOL_BYTES:
        raise InvalidRequest(
            f"The tool is over {MAX_TOOL_BYTES // 1024} KiB (a config with secrets counts twice). "
            "Shorten its description, input_schema or config."
        )
    return item


async def _read_all(items: Sequence[Item]) -> list[Tool]:
    return await heavy.run_on([item["input_schema"] for item in items], lambda: [*map(_read, items)])


def _read(item: Item) -> Tool:
    return Tool(
        id=item["sk"],
        name=item["name"],
        description=item["description"],
        provider=item["provider"],
        input_schema=jsonio.loads(item["input_schema"]),
        config=jsonio.loads(item["config"]),
        sealed=item.get("sealed"),
        rate_limit_per_minute=item.get("rate_limit_per_minute"),
        requires_approval=item["requires_approval"],
        created_at=item["created_at"],
        updated_at=item["updated_at"],
        revision=item["revision"],
        makes_references=item.get("makes_references", False),
        auth_mode=item.get("auth_mode", "tenant"),
        approver=item.get("approver", "anyone"),
        trusted_output=item.get("trusted_output", False),
        rate_limit_scope=item.get("rate_limit_scope", "tool"),
    )
