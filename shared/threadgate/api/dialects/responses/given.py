"""One item that a caller sends, taken at its word."""

from typing import Any

from msgspec import Struct

from threadgate.api.dialects.common.errors import unsupported
from threadgate.api.dialects.common.history import Part, call_block
from threadgate.api.dialects.common.media import attachment
from threadgate.api.dialects.responses.ids import ItemId
from threadgate.domain import jsonio
from threadgate.domain.errors import InvalidRequest, NotFound
from threadgate.domain.jsonio import JsonObject
from threadgate.domain.messages import blocks_of, text_block, tool_result

_OF_THE_MODEL = (
    "reasoning",
    "function_call",
    "mcp_call",
    "mcp_approval_request",
    "mcp_list_tools",
    "web_search_call",
)


class Given(Struct):
    place: str
    kind: str
    item: JsonObject
    id: ItemId | None

    @property
    def is_models(self) -> bool:
        return self.kind in _OF_THE_MODEL or (self.kind == "message" and self.item.get("role") == "assistant")


def as_given(given: Given) -> list[Part]:
    place, item = given.place, given.item
    match given.kind:
        case "message" if item.get("role") in ("user", "assistant"):
            return [Part(place, item["role"], blocks_in(item.get("content"), f"{place}.content"))]
        case "message":
            raise InvalidRequest(f"{place}.role: must be user, assistant, system or developer.")
        case "function_call":
            return [Part(place, "assistant", [function_call(given)])]
        case "function_call_output":
            output = item.get("output")
            content = blocks_in(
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


def function_call(given: Given) -> JsonObject:
    item, name = given.item, given.item.get("name")
    if isinstance(name, str) and item.get("namespace"):
        name = f"{item['namespace']}.{name}"
    return call_block(item.get("call_id"), name, item.get("arguments"), given.place)


def verdict(given: Given) -> tuple[ItemId, bool]:
    id, approve = ItemId.read(given.item.get("approval_request_id")), given.item.get("approve")
    if id is None or id.kind != "mcpr" or not isinstance(approve, bool):
        raise InvalidRequest(
            f"{given.place}: needs the id of an approval request, and approve as true or false."
        )
    return id, approve


def blocks_in(content: Any, place: str) -> list[JsonObject]:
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
