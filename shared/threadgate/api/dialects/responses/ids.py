"""Ids of responses and items. Each names its thread, so none needs an index or outlives that."""

import re
import secrets
import uuid
import zlib
from typing import NamedTuple, Self

_ITEM = re.compile("(msg|rs|fc|fco|mcp|mcpr)_([0-9a-f]{32})([0-9a-f]{8})([0-9a-f]{8})")
_RESPONSE = re.compile("resp_([0-9a-f]{32})[0-9a-f]{16}")


class ItemId(NamedTuple):
    kind: str
    thread_id: str
    seq: int
    """For a call's result, that of the call."""
    tag: int
    """A call's `tag_of`, or the place of words among their message's of that kind."""

    @classmethod
    def read(cls, given: object) -> Self | None:
        found = _ITEM.fullmatch(given) if isinstance(given, str) else None
        return found and cls(found[1], str(uuid.UUID(found[2])), int(found[3], 16), int(found[4], 16))

    def __str__(self) -> str:
        return f"{self.kind}_{_hex(self.thread_id)}{self.seq:08x}{self.tag:08x}"


def tag_of(call_id: str) -> int:
    return zlib.crc32(call_id.encode())


def new_response_id(thread_id: str) -> str:
    return f"resp_{_hex(thread_id)}{secrets.token_hex(8)}"


def thread_of_response(response_id: str) -> str:
    return str(uuid.UUID(found[1])) if (found := _RESPONSE.fullmatch(response_id)) else ""


def _hex(thread_id: str) -> str:
    """Also of the request's id, which a turn that has no thread goes by."""
    return thread_id.replace("-", "")[-32:]
