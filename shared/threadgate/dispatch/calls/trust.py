"""Which content of a thread a third party may have written, and so which calls wait for a person."""

import asyncio
from collections.abc import Sequence

from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, Source, Thread
from threadgate.domain.provider_tools import has_provider_blocks, is_use, uses_in
from threadgate.tools.calling.action import Context
from threadgate.tools.toolbox import Toolbox


def in_input(row: Row) -> Source | None:
    attached = next((block["type"] for block in row.blocks if block["type"] != "text"), None)
    return None if attached is None else Source("attachment", row.seq, attached[:64])


def in_reply(reply: Row, usage: JsonObject, *, had_tools: bool = False) -> Source | None:
    """A message that broke off keeps only its text, and no sign of what the provider's tools had read."""
    if not (has_provider_blocks(reply) or uses_in(usage) or (had_tools and reply.incomplete)):
        return None
    name = next((str(block.get("name"))[:64] for block in reply.blocks if is_use(block)), None)
    return Source("provider_tool", reply.seq, name)


def in_unjudged(thread: Thread, loaded: Sequence[Row]) -> Source | None:
    """In the rows that an earlier release stored. It had no trusted tool. A row not at hand counts too."""
    rows = [row for row in loaded if row.seq > thread.judged_seq]
    if len(rows) < thread.last_seq - thread.judged_seq:
        return Source("earlier_rows", thread.judged_seq + 1)
    return next(filter(None, map(_in_old_row, rows)), None)


def _in_old_row(row: Row) -> Source | None:
    if row.kind == "input":
        return in_input(row)
    if row.kind == "results" or row.request_id is None or row.incomplete:
        return Source("earlier_rows", row.seq)
    calls = row.tool_calls
    return in_reply(row, {}) or (Source("tool", row.seq + 1, calls[0]["name"]) if calls else None)


class Suspicion:
    """The one answer for all of a message's calls, so that none depends on which of them ends first.

    A call beside one that reads untrusted content could be sent after that has arrived, so it waits too.
    """

    def __init__(self, before: Source | None, reply: Row, toolbox: Toolbox, context: Context) -> None:
        self._source, self._is_known = before, before is not None
        self._reply, self._toolbox, self._context = reply, toolbox, context
        self._finding = asyncio.Lock()

    async def __call__(self) -> Source | None:
        async with self._finding:
            if not self._is_known:
                name = await self._toolbox.first_untrusted(self._reply.tool_calls, self._context)
                self._source = Source("tool", self._reply.seq + 1, name) if name else None
                self._is_known = True
        return self._source
