"""Storing a body, and the reference of under 4 KB that stands for it."""

import re
from itertools import islice
from typing import Any

from msgspec.structs import replace

from threadgate.domain import jsonio
from threadgate.domain.errors import ToolError, ToolErrorCode
from threadgate.domain.jsonio import JsonObject
from threadgate.tools.calling.action import Call, DryRun
from threadgate.tools.http.attempt import ReplyBody
from threadgate.tools.http.results.spec import ResultSpec
from threadgate.tools.sandbox.pool import SELECTIONS, Refused

MAX_REFERENCE_BYTES = 4000

JSON = "application/json"
_SAMPLE_BYTES = 900
_OUTLINE_BYTES = 700


async def store_result(spec: ResultSpec, body: ReplyBody, media_type: str, call: Call) -> JsonObject:
    if call.context.dry_run:
        raise DryRun
    data = body.text.encode()
    extracted: JsonObject = dict.fromkeys(spec.select)
    for name, path in spec.select.items() if body.is_json else ():
        try:
            extracted[name] = next(iter(await SELECTIONS.run("select", path, data)), None)
        except Refused as reason:
            raise ToolError(
                ToolErrorCode.POLICY_FAILED,
                f"{spec.where}.select: '{name}' failed: {reason}.",
                "The tool got its reply, but could not extract a value from it.",
            ) from None
    content_type = JSON if body.is_json else _text_type(call.redactor.text(media_type))
    how = replace(spec.keeping, trusted=call.tool.trusted_output, end_user_id=call.context.end_user.id)
    stored = await call.services.store.results.put(data, content_type, call.context.thread_id, how)
    return {
        "kind": "result_ref",
        "ref": stored.ref,
        "expires_at": stored.expires * 1000,
        "meta": {
            "content_type": stored.content_type,
            "bytes": stored.size,
            "sha256": stored.sha256,
            "compression": stored.compression,
        },
        "extracted": extracted,
        "preview": _preview(body),
    }


def abridged(reference: JsonObject) -> JsonObject:
    """The reference for the model: extracted values give way, largest first, until it is small enough."""
    sizes = {name: _size(value) for name, value in reference["extracted"].items()}
    extracted = dict(reference["extracted"])
    reference = {**reference, "extracted": extracted}
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if sizes[name] < MAX_REFERENCE_BYTES and _size(reference) <= MAX_REFERENCE_BYTES:
            break
        extracted[name] = {"omitted_bytes": sizes[name]}
    return reference


def _preview(body: ReplyBody) -> JsonObject:
    sample = body.text[:_SAMPLE_BYTES]
    while _size(sample) > _SAMPLE_BYTES:
        sample = sample[: len(sample) * 9 // 10]
    outlines = (_outline(body.data, depth) for depth in (4, 3, 2, 1, 0))
    return {
        "outline": next(outline for outline in outlines if _size(outline) <= _OUTLINE_BYTES),
        "sample": sample,
        "truncated": len(sample) < len(body.text),
    }


def _outline(value: Any, depth: int) -> Any:
    """The shape of a value, which is what a model needs to write a path into it."""
    if isinstance(value, dict):
        if not depth:
            return f"object of {len(value)} keys"
        shown = {key[:100]: _outline(item, depth - 1) for key, item in islice(value.items(), 20)}
        return shown if len(shown) == len(value) else {**shown, "…": f"{len(value) - len(shown)} more keys"}
    if isinstance(value, list):
        length = f"array of {len(value)}"
        return {length: _outline(value[0], depth - 1)} if value and depth else length
    return {str: "string", bool: "boolean", type(None): "null"}.get(type(value), "number")


def _text_type(media_type: str) -> str:
    """Only a body that parsed is called JSON, since readers go by that."""
    usable = re.fullmatch(r"[a-z0-9.+-]{1,30}/[a-z0-9.+-]{1,60}", media_type) and media_type != JSON
    return media_type if usable else "text/plain"


def _size(value: Any) -> int:
    return len(jsonio.dump_bytes(value))
