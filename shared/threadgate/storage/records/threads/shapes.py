"""What each of a thread's documents must look like to be used."""

from typing import Any

from threadgate.storage.blobs.documents import Shape
from threadgate.storage.table.interface import Item


def shape_of(item: Item) -> Shape:
    """For an item of a thread's partition."""
    return _SHAPES[item.get("kind") or item["sk"].partition("#")[0]]


def _is_block(block: Any) -> bool:
    match block:
        case {"type": "text"}:
            return isinstance(block.get("text"), str)
        case {"type": "tool_use"}:
            return _has(block, id=str, name=str, input=dict)
        case {"type": "tool_result"}:
            return _has(block, tool_use_id=str, content=str | list)
        case {"type": "image" | "document"}:
            return _has(block.get("source"), type=str)
    return _has(block, type=str)


def _are_blocks(value: Any, *, without: tuple[str, ...]) -> bool:
    return (
        isinstance(value, list)
        and bool(value)
        and all(_is_block(block) and block["type"] not in without for block in value)
    )


def _are_results(value: Any) -> bool:
    return _are_blocks(value, without=()) and all(block["type"] == "tool_result" for block in value)


def _is_pause(value: Any) -> bool:
    return (
        _has(value, seq=int, iteration=int, waiting=list, results=dict, spec=dict, message=dict)
        and all(_has(call, tool_use_id=str, name=str, input=dict) for call in value["waiting"])
        and all(map(_is_block, value["results"].values()))
    )


def _has(value: Any, **types: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(value.get(name), t) for name, t in types.items())


_SHAPES: dict[str, Shape] = {
    "input": lambda value: isinstance(value, str) or _are_blocks(value, without=("tool_use", "tool_result")),
    "reply": lambda value: _are_blocks(value, without=("tool_result",)),
    "results": _are_results,
    "pause": _is_pause,
    "api": _has,
    "idem": lambda value: _has(value, fingerprint=str, final=bool, events=list) and bool(value["events"]),
    "post": lambda value: _has(value, is_error=bool) and "output" in value,
}
