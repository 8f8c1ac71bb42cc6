"""The items that a caller sends, as history.

An item whose id is from one of the caller's threads is read from there. That brings back its signatures, and
proves that the gateway's tools did give those results.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from threadgate.api.dialects.common import parcels
from threadgate.api.dialects.common.errors import unsupported
from threadgate.api.dialects.common.history import Part, call_block
from threadgate.api.dialects.common.media import attachment
from threadgate.api.dialects.common.stored import Stored
from threadgate.api.dialects.common.telling import runs_of
from threadgate.api.dialects.responses.ids import ItemId, tag_of
from threadgate.api.endpoint import Caller
from threadgate.api.requests.history import MAX_MESSAGES
from threadgate.dispatch.calls.batch import DENIED
from threadgate.dispatch.context.provenance import is_clients
from threadgate.domain import heavy, jsonio
from threadgate.domain.errors import InvalidRequest, NotFound
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import Row, blocks_of, text_block, text_of, tool_result

_OF_THE_MODEL = (
    "reasoning",
    "function_call",
    "mcp_call",
    "mcp_approval_request",
    "mcp_list_tools",
    "web_search_call",
)
_CALLS = ("fc", "mcp", "mcpr")
_AT_ONCE = 16


class Given(Struct):
    place: str
    kind: str
    item: JsonObject
    id: ItemId | None

    @property
    def is_models(self) -> bool:
        return self.kind in _OF_THE_MODEL or (self.kind == "message" and self.item.get("role") == "assistant")


class Input(Struct):
    items: list[Given]
    system: list[JsonObject]
    """The text of its system and developer messages."""
    verdicts: dict[ItemId, bool]
    """With any, `items` are only those that follow the model's last."""

    @classmethod
    def read(cls, given: Any, field: str, decides: bool = True) -> "Input":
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
                system += _blocks(item.get("content"), f"{place}.content")
            else:
                items.append(Given(place, str(kind), item, ItemId.read(item.get("id"))))
        start = max(
            (at + 1 for at, each in enumerate(items) if each.is_models or each.kind == "item_reference"),
            default=0,
        )
        verdicts = dict(
            _verdict(each) for each in items[start:] if decides and each.kind == "mcp_approval_response"
        )
        return cls(items[start if verdicts else 0 :], system, verdicts)

    async def parts(self, caller: Caller, thread_id: str | None) -> list[Part]:
        """Without those that are in the thread already."""
        items = [each for each in self.items if not (each.id and each.id.thread_id == thread_id)]
        wanted = {
            each.id[1:3] for each in items if each.id and each.kind not in ("message", "function_call_output")
        }
        return await heavy.run(list, _parts(items, await _read_rows(caller, sorted(wanted))))


def known_part(place: str, stored: Stored, tags: set[int] | None = None) -> Part:
    """With `tags`, it has only those of its calls."""
    blocks = [
        b for b in stored.row.blocks if b["type"] != "tool_use" or tags is None or tag_of(b["id"]) in tags
    ]
    reply = Row(0, "reply", blocks, model=stored.row.model)
    ready = [
        stored.results.get(call["id"]) or tool_result(call["id"], DENIED.llm_message, is_error=True)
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
    for id in (each.id for each in items if each.id and each.id[1:3] in rows):
        tags.setdefault(id[1:3], set()).update([id.tag] if id.kind in _CALLS else [])

    def is_reply(given: Given) -> bool:
        stored = rows.get(given.id[1:3]) if given.id and given.id.kind != "fco" else None
        return given.is_models or (stored is not None and stored.row.kind == "reply")

    for is_models, group in groupby(items, is_reply):
        run = [*group]
        calls = [each for each in run if each.kind == "function_call"]
        if is_models and any(parcels.is_in(call.item.get("call_id")) for call in calls):
            yield Part(run[0].place, "assistant", [*map(_function_call, calls)])  # the parcel has the rest
            continue
        plain: list[Part] = []
        for each in run:
            stored = rows.get(each.id[1:3]) if each.id and each.kind != "function_call_output" else None
            if each.id is None or stored is None:
                plain += _as_given(each)
            elif stored.row.kind == "input":
                plain.append(Part(each.place, "user", stored.row.blocks))
            elif each.id.kind == "fco":
                plain.append(
                    Part(
                        each.place,
                        "user",
                        [r for id, r in stored.results.items() if tag_of(id) == each.id.tag],
                    )
                )
            elif each.id[1:3] in tags:
                plain.append(known_part(each.place, stored, tags.pop(each.id[1:3])))
        yield from _calls_last(plain)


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
            said = text_of(_blocks(each.item.get("content"), each.place), "")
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


def _as_given(given: Given) -> list[Part]:
    place, item = given.place, given.item
    match given.kind:
        case "message" if item.get("role") in ("user", "assistant"):
            return [Part(place, item["role"], _blocks(item.get("content"), f"{place}.content"))]
        case "message":
            raise InvalidRequest(f"{place}.role: must be user, assistant, system or developer.")
        case "function_call":
            return [Part(place, "assistant", [_function_call(given)])]
        case "function_call_output":
            output = item.get("output")
            content = _blocks(
                output if isinstance(output, str | list) else jsonio.dumps(output), f"{place}.output"
            )
            return [
                Part(
                    place,
                    "user",
                    [{"type": "tool_result", "tool_use_id": item.get("call_id"), "content": content}],
                )
            ]
        case "mcp_call":
            call = call_block(item.get("id") or place, item.get("name"), item.get("arguments"), place)
            said = jsonio.as_text(item.get("error") or item.get("output") or "")
            result = tool_result(call["id"], said, is_error=bool(item.get("error")))
            return [Part(place, "assistant", [call], by_client=False), Part(place, "user", [result])]
        case "item_reference":
            raise NotFound(f"{place}: no such item. Items are kept only if their response was stored.")
        case kind if kind in (*_OF_THE_MODEL, "mcp_approval_response"):
            return []
    raise unsupported(place, f"An item of type {given.kind[:64]} cannot be sent")


def _function_call(given: Given) -> JsonObject:
    return call_block(
        given.item.get("call_id"), given.item.get("name"), given.item.get("arguments"), given.place
    )


def _verdict(given: Given) -> tuple[ItemId, bool]:
    id, approve = ItemId.read(given.item.get("approval_request_id")), given.item.get("approve")
    if id is None or id.kind != "mcpr" or not isinstance(approve, bool):
        raise InvalidRequest(
            f"{given.place}: needs the id of an approval request, and approve as true or false."
        )
    return id, approve


def _blocks(content: Any, place: str) -> list[JsonObject]:
    if not isinstance(content, str | list):
        raise InvalidRequest(f"{place}: must be a string or a list of parts.")
    return [_block(part, f"{place}.{at}") for at, part in enumerate(blocks_of(content))]


def _block(part: Any, place: str) -> JsonObject:
    match part:
        case {"type": "input_text" | "output_text" | "text", "text": str(text)} | {
            "type": "refusal",
            "refusal": str(text),
        }:
            return text_block(text)
        case {"type": "input_image", "image_url": str(url) | {"url": str(url)}}:
            return attachment(url, place, "image/png")
        case {"type": "input_file", "file_data": str(url)} | {"type": "input_file", "file_url": str(url)}:
            return attachment(url, place, name=part.get("filename") or "file.pdf")
    raise unsupported(place, "Send text, an image with image_url, or a file with file_data or file_url")
