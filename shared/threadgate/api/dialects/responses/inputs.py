"""The items that a caller sends, as history.

An item whose id is from one of the caller's threads is read from there. That brings back its signatures, and
proves that the gateway's tools did give those results.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from threadgate.api.dialects.common import parcels
from threadgate.api.dialects.common.history import Part
from threadgate.api.dialects.common.stored import Stored
from threadgate.api.dialects.common.telling import runs_of
from threadgate.api.dialects.responses.given import Given, as_given, blocks_in, function_call, verdict
from threadgate.api.dialects.responses.ids import ItemId, tag_of
from threadgate.api.endpoint import Caller
from threadgate.api.requests.history import MAX_MESSAGES
from threadgate.dispatch.calls.batch import DENIED
from threadgate.dispatch.context.provenance import is_clients
from threadgate.domain import heavy
from threadgate.domain.errors import InvalidRequest, NotFound
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, text_of, tool_result
from threadgate.tools.calling.runner import OUTCOME_UNKNOWN

_CALLS = ("fc", "mcp", "mcpr")
_WORDS = -1
"""Among the tags of a row's calls, stands for its text."""
_AT_ONCE = 16

Use: TypeAlias = Literal["history", "sequel", "storage"]
"""What the items are: a whole history, what follows a stored one, or only to be stored."""


class Input(Struct):
    items: list[Given]
    system: list[JsonObject]
    """The text of its system and developer messages."""
    verdicts: dict[ItemId, bool]
    """With any, `items` are only those that follow the model's last."""
    read_from: dict[tuple[str, int], Stored] = {}
    """The rows that `parts` found, by thread and seq."""

    @classmethod
    def read(cls, given: Any, field: str, use: Use) -> "Input":
        listed = [{"role": "user", "content": given}] if isinstance(given, str) else given
        if (
            not isinstance(listed, list)
            or len(listed) > MAX_MESSAGES
            or not all(isinstance(each, dict) for each in listed)
        ):
            raise InvalidRequest(f"{field}: must be a string, or a list of up to {MAX_MESSAGES:,} items.")
        items, system = [], []
        for at, item in enumerate(listed):
            place, kind = (
                f"{field}.{at}",
                item.get("type") or ("message" if "role" in item else "item_reference"),
            )
            if kind == "message" and item.get("role") in ("system", "developer"):
                system += blocks_in(item.get("content"), f"{place}.content")
            elif use != "storage" or kind != "mcp_approval_request":  # its call is added once it has run
                items.append(Given(place, str(kind), item, ItemId.read(item.get("id"))))
        start = max(
            (at + 1 for at, each in enumerate(items) if each.is_models or each.kind == "item_reference"),
            default=0,
        )
        # In a whole history, a verdict that a message follows belongs to an earlier request.
        decides = use == "sequel" or (
            use == "history" and all(each.kind != "message" for each in items[start:])
        )
        verdicts = dict(
            verdict(each) for each in items[start:] if decides and each.kind == "mcp_approval_response"
        )
        return cls(items[start if verdicts else 0 :], system, verdicts)

    async def parts(self, caller: Caller, thread_id: str | None) -> list[Part]:
        """Without those that are in the thread already."""
        items = [each for each in self.items if not (each.id and each.id.thread_id == thread_id)]
        wanted = {
            each.id[1:3] for each in items if each.id and each.kind not in ("message", "function_call_output")
        }
        self.read_from = await _read_rows(caller, sorted(wanted))
        return await heavy.run(list, _parts(items, self.read_from))

    async def end_waits(self, caller: Caller) -> None:
        """The model is told that these calls were denied, so nobody may approve them afterwards."""
        for (thread_id, _), stored in self.read_from.items():
            if stored.waiting:
                await caller.gateway.dispatcher.cancel(thread_id)


def known_part(place: str, stored: Stored, tags: set[int] | None = None) -> Part:
    """With `tags`, it has only those of its calls."""

    def is_kept(block: JsonObject) -> bool:
        if tags is None or block["type"] not in ("tool_use", "text"):
            return True
        return (_WORDS if block["type"] == "text" else tag_of(block["id"])) in tags

    reply = Row(0, "reply", [*filter(is_kept, stored.row.blocks)], model=stored.row.model)
    waiting = {call["tool_use_id"] for call in stored.waiting}
    ready = [
        stored.results.get(call["id"])
        or tool_result(
            call["id"], DENIED.llm_message if call["id"] in waiting else OUTCOME_UNKNOWN, is_error=True
        )
        for call in reply.tool_calls
        if not is_clients(call)
    ]
    return Part(place, "assistant", [], known=[reply, Row(0, "results", ready)])


async def _read_rows(caller: Caller, wanted: Sequence[tuple[str, int]]) -> dict[tuple[str, int], Stored]:
    store, found, slots = caller.store, {}, asyncio.Semaphore(_AT_ONCE)

    async def of_thread(thread_id: str, seqs: list[int]) -> None:
        async with slots:
            with suppress(NotFound):
                last = (await store.threads.get(caller.key, thread_id)).last_seq
                for seq in seqs:
                    if (
                        seq <= last
                        and (row := await store.rows.get(thread_id, seq))
                        and row.kind != "results"
                    ):
                        found[thread_id, seq] = await Stored.read(store, thread_id, row)

    by_thread = groupby(wanted, lambda each: each[0])
    await asyncio.gather(*[of_thread(id, [seq for _, seq in rows]) for id, rows in by_thread])
    return found


def _parts(items: Sequence[Given], rows: dict[tuple[str, int], Stored]) -> Iterator[Part]:
    items = [*_recognized(items, rows)]
    tags: dict[tuple[str, int], set[int]] = {}
    for own in (each.id for each in items if each.id and each.id[1:3] in rows):
        kept = [own.tag] if own.kind in _CALLS else [_WORDS] * (own.kind == "msg")
        tags.setdefault(own[1:3], set()).update(kept)

    def is_reply(given: Given) -> bool:
        stored = rows.get(given.id[1:3]) if given.id and given.id.kind != "fco" else None
        return given.is_models or (stored is not None and stored.row.kind == "reply")

    for is_models, group in groupby(items, is_reply):
        run = [*group]
        calls = [each for each in run if each.kind == "function_call"]
        if is_models and any(parcels.is_in(call.item.get("call_id")) for call in calls):
            yield Part(run[0].place, "assistant", [*map(function_call, calls)])  # the parcel has the rest
            tags = {
                row: kept for row, kept in tags.items() if all(not e.id or e.id[1:3] != row for e in calls)
            }
            continue
        plain: list[Part] = []
        for each in run:
            id = each.id
            stored = rows.get(id[1:3]) if id and each.kind != "function_call_output" else None
            if id is None or stored is None or not _has(stored, id):
                plain += as_given(each)
            elif stored.row.kind == "input":
                plain.append(Part(each.place, "user", stored.row.blocks))
            elif id.kind == "fco":
                plain.append(
                    Part(
                        each.place,
                        "user",
                        [r for call, r in stored.results.items() if tag_of(call) == id.tag],
                    )
                )
            elif id[1:3] in tags:
                plain.append(known_part(each.place, stored, tags.pop(id[1:3])))
        yield from _calls_last(plain)


def _has(stored: Stored, id: ItemId) -> bool:
    """It may have been deleted."""
    return id.kind not in _CALLS or any(tag_of(call["id"]) == id.tag for call in stored.row.tool_calls)


def _recognized(items: Sequence[Given], rows: dict[tuple[str, int], Stored]) -> Iterator[Given]:
    """Some clients keep the ids of only some of a message's items. The others must not count twice."""
    nearest: tuple[str, int] | None = None
    for each in items:
        if not each.is_models and each.kind != "item_reference":
            nearest = None
        elif each.id and each.id[1:3] in rows:
            nearest = each.id[1:3]
        elif nearest and each.kind == "function_call":
            calls = [call["id"] for call in rows[nearest].row.tool_calls]
            if (call_id := each.item.get("call_id")) in calls:
                each = replace(each, id=ItemId("fc", *nearest, tag_of(str(call_id))))
        elif nearest and each.kind == "message":
            said = text_of(blocks_in(each.item.get("content"), each.place), "")
            if any(run.text == said for run in runs_of(rows[nearest].row)):
                each = replace(each, id=ItemId("msg", *nearest, 0))
        yield each


def _calls_last(parts: Sequence[Part]) -> list[Part]:
    """A caller's calls get their results only after all that the model said with them."""

    def calls(part: Part) -> bool:
        return (
            part.by_client and part.role == "assistant" and any(b["type"] == "tool_use" for b in part.blocks)
        )

    return sorted(parts, key=calls)
